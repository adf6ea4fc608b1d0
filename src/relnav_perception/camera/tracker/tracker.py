"""Following the mesh through one more frame: the features carry the last pose on, and the contour corrects it."""

from dataclasses import dataclass, replace

import numpy as np

from relnav_geometry.linear import inverse_of, solved
from relnav_geometry.pose import Pose, apart_rad, turned
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.tracker import features
from relnav_perception.camera.tracker.contour import ContourFit, ContourSearch
from relnav_perception.camera.tracker.features import Keyframe
from relnav_perception.camera.tracker.outline import shape_of
from relnav_perception.camera.tracker.placement import DILATION, FIRST_HINGE, FOCAL, Placement, Projector
from relnav_perception.camera.tracker.sweep import swept_angle
from relnav_perception.camera.windows import Pyramid

_GUESS_WIDENING = 2.0
"""The factor on a prediction's covariance, so that the image and not the prediction chooses among the candidates."""
_SEARCH_WIDENING = 4.0
"""A further factor for the features, which are distinct enough for a wide search, and on what they carry."""
_LEAST_SEARCH_PX = 1.0
"""However sure the prediction is, each term of the pose may move the target's pixels by this much."""
_LONGEST_UNCONFIRMED_S = 3.0
"""Features alone would confirm their own drift, so they carry a pose only this long after the contour last did."""
_FULL_SEARCH_FRAMES = 8
"""While only a coarse level matches, every level is tried this often. Thin parts can spoil the levels between."""
_GAIN = 0.1
"""The weight of the newest frame in the running means, which then span several views."""
_UNUSUAL, _LEAST_UNMATCHED = 2.0, 0.12
"""A poor light leaves up to twice the usual share of the lines unmatched. The usual one is taken to be no less."""
_UNUSUAL_SCATTER = 3.0
"""The residuals may be this many times their usual size. They grow with the target's size in the image if its mesh is a
little wrong."""
_FADING = 0.95
"""The factor by which a keyframe's information fades each frame, for the drift that the features' residuals hide."""
_FADING_RAD = 0.5
"""After this turn, what a keyframe knew of its pose counts half, since its error has left the camera's axes."""


@dataclass(frozen=True, eq=False)
class Guess:
    placement: Placement
    covariance: Array
    twist: Array
    """The velocity of the target's origin and its rate, in the camera's axes."""
    is_known: Array
    """For each hinge, whether its angle has been found. The parts of the others are not measured."""
    part_sigma_m: float = 0.0
    """With which each part is displaced from the main body."""


@dataclass(frozen=True, eq=False)
class Fit:
    """What one frame says: the log-likelihood of a step x from `placement` is gradient . x - x' information x / 2.

    The information is singular along any direction that the view leaves free. It holds nothing of the guess.
    """

    placement: Placement
    information: Array
    gradient: Array
    contour: ContourFit | None
    """None if the features alone gave the pose."""
    frames: float = 1.0
    """How many contours it averages. Their errors may all be the same, so its information is their mean."""


@dataclass(eq=False)
class Anchors:
    """A keyframe, and what is known of the placement at which its features were put on the surface."""

    keyframe: Keyframe
    placement: Placement
    information: Array
    frames: float
    surprise: Array
    """The step from the guess to that placement. A motion that the filter does not expect is likely to go on."""


@dataclass(eq=False)
class Memory:
    """What the tracker carries from one frame to the next. A checkpoint holds it."""

    anchors: Anchors | None = None
    confirmed_t: float = -np.inf
    level: int | None = None
    """The finest at which the contour matched then. None asks for a search of every level."""
    frames: int = 0
    scatter_px: float = 0.0
    size_px: float = 0.0
    matched: float = 0.0
    """Running means of the contour's."""

    def learn(self, t: float, contour: ContourFit) -> None:
        gain = _GAIN if self.matched else 1.0
        self.confirmed_t = t
        self.frames += 1
        self.level = None if contour.level and self.frames % _FULL_SEARCH_FRAMES == 0 else contour.level
        self.scatter_px += gain * (contour.scatter_px - self.scatter_px)
        self.size_px += gain * (contour.size_px - self.size_px)
        self.matched += gain * (contour.matched - self.matched)

    def is_usual(self, contour: ContourFit) -> bool:
        """Another craft may share some edges with this one. So where the features do not show that it is still the
        same, the contour must match about as well as it used to."""
        if not self.matched:
            return True
        is_complete = 1 - contour.matched < _UNUSUAL * max(1 - self.matched, _LEAST_UNMATCHED)
        growth = max(contour.size_px / self.size_px, 1.0)
        return is_complete and contour.scatter_px < _UNUSUAL_SCATTER * growth * self.scatter_px


class Tracker:
    def __init__(self, target: Target) -> None:
        self._target = target
        self._shape = shape_of(target)

    def follow(self, t: float, pyramid: Pyramid, camera: Camera, guess: Guess, memory: Memory) -> Fit | None:
        """Give what the frame says of the pose, or None if the target is not seen where the guess allows."""
        projector = Projector(self._target, camera, guess.twist)
        start, covariance = guess.placement, self._searched(guess, projector)
        carried = _carried(memory.anchors, pyramid, projector, start, covariance) if memory.anchors else None
        if carried:
            start, covariance = _narrowed(start, covariance, carried)
            covariance += self._least_search(start, projector)
        is_used = np.append(guess.is_known, True)
        search = ContourSearch(self._shape, pyramid, projector, start, covariance, is_used, guess.part_sigma_m)
        contour = search.fit(memory.level, memory.scatter_px)
        if contour and contour.is_confirmed and (carried or memory.is_usual(contour)):
            memory.learn(t, contour)
            fit = _intersection(_without_dilation(contour), carried)
        elif carried and t - memory.confirmed_t <= _LONGEST_UNCONFIRMED_S:
            memory.level, fit = None, carried
        else:
            memory.level = None
            return None
        fit = _recentred(fit, start, inverse_of(covariance))
        keyframe = Keyframe.of(pyramid, projector, search.seen, fit.placement)
        surprise = guess.placement.step_to(fit.placement)
        memory.anchors = Anchors(keyframe, fit.placement, fit.information, fit.frames, surprise) if keyframe else None
        return fit

    def hinge_angles(self, pyramid: Pyramid, camera: Camera, fit: Fit, twist: Array) -> Array:
        """Search the whole range of each hinge, with the body where the fit has it. NaN is an angle not seen."""
        projector = Projector(self._target, camera, twist)
        covariance = self._least_search(fit.placement, projector)
        hinges = range(len(self._target.hinges))
        return np.array([swept_angle(self._shape, pyramid, projector, fit.placement, covariance, k) for k in hinges])

    def warm_up(self) -> None:
        """Run each kernel once, on noise, so that none is compiled in the middle of a track."""
        camera, mesh, hinges = Camera(), self._shape.mesh, len(self._target.hinges)
        pyramid = Pyramid(np.random.default_rng(0).integers(256, size=(camera.height, camera.width), dtype=np.uint8))
        R = turned(np.full(3, 0.5))
        placement = Placement(Pose(R, (0, 0, 3 * mesh.length_m) - R @ mesh.centroid_m), np.zeros(hinges))
        projector = Projector(self._target, camera, np.zeros(6))
        covariance = self._least_search(placement, projector)
        search = ContourSearch(self._shape, pyramid, projector, placement, covariance, np.ones(hinges + 1, bool))
        search.fit(0, 0.0)
        if keyframe := Keyframe.of(pyramid, projector, search.seen, placement):
            features.follow(keyframe, pyramid, projector, placement, covariance)

    def _searched(self, guess: Guess, projector: Projector) -> Array:
        is_free = np.concatenate([np.ones(FIRST_HINGE), guess.is_known])
        covariance = _GUESS_WIDENING * guess.covariance * np.outer(is_free, is_free)
        return np.asarray(covariance + self._least_search(guess.placement, projector))

    def _least_search(self, placement: Placement, projector: Projector) -> Array:
        mesh = self._shape.mesh
        range_m = float(np.linalg.norm(placement.pose.place(mesh.centroid_m)))
        shift_m = _LEAST_SEARCH_PX * range_m / projector.focal_px
        turn_rad = shift_m / min(mesh.length_m / 4, range_m)
        sigmas = np.full(FIRST_HINGE + len(placement.angles_rad), turn_rad)
        sigmas[:3] = shift_m, shift_m, turn_rad * range_m
        sigmas[FOCAL], sigmas[DILATION] = 1e-6, 1e-3
        return np.diag(sigmas**2)


def _carried(
    anchors: Anchors, pyramid: Pyramid, projector: Projector, guess: Placement, covariance: Array
) -> Fit | None:
    """Give the keyframe's knowledge, moved on by the features: its covariance plus that of their motion."""
    start = replace(guess, focal_scale=anchors.placement.focal_scale)
    motion = features.follow(
        anchors.keyframe,
        pyramid,
        projector,
        start,
        _SEARCH_WIDENING * (covariance + np.outer(anchors.surprise, anchors.surprise)),
    )
    if motion is None:
        return None
    added = np.zeros_like(covariance)
    added[:6, :6] = motion.covariance
    known = anchors.information
    for term in range(FIRST_HINGE, len(known)):  # no feature is on a hinged part, which may have turned since
        known = _marginalised(known, np.zeros(len(known)), term)[0]
    information = np.linalg.solve(np.eye(len(known)) + known @ added, known)
    # The sum of the frames' information would shrink by this share, and a Kalman filter would weigh it accordingly.
    retained = np.linalg.inv(np.eye(6) + anchors.frames * known[:6, :6] @ motion.covariance).trace() / 6
    fading = _FADING / (1 + apart_rad(motion.placement.pose, anchors.placement.pose) / _FADING_RAD)
    information = fading * (information + information.T) / 2
    return Fit(motion.placement, information, np.zeros(len(known)), None, fading * retained * anchors.frames)


def _narrowed(guess: Placement, covariance: Array, carried: Fit) -> tuple[Placement, Array]:
    """Give where the contour is to be searched for. Where the features refute the guess, it gives way to them."""
    apart = guess.step_to(carried.placement)
    refuted = np.concatenate([apart[:6], np.zeros(len(apart) - 6)])
    information = carried.information / _SEARCH_WIDENING
    narrowed = inverse_of(inverse_of(covariance + _SEARCH_WIDENING * np.outer(refuted, refuted)) + information)
    return guess.moved(narrowed @ information @ apart), narrowed


def _marginalised(information: Array, gradient: Array, term: int) -> tuple[Array, Array]:
    """The term's own row is made exactly zero, since its rounding errors would be divided by the next time."""
    own = information[term, term]
    gain = information[term] / own if own > 0 else np.zeros(len(gradient))
    others = np.arange(len(gradient)) != term
    return (information - np.outer(gain, information[term])) * np.outer(others, others), (
        gradient - gain * gradient[term]
    ) * others


def _without_dilation(contour: ContourFit) -> Fit:
    information, gradient = _marginalised(contour.information, contour.gradient, DILATION)
    return Fit(replace(contour.placement, dilation_px=0.0), information, gradient, contour)


def _intersection(own: Fit, carried: Fit | None) -> Fit:
    """Join the two by covariance intersection, since the earlier contours share an unknown part of this one's error.

    Each is weighted by the number of frames that it stands for.
    """
    if carried is None:
        return own
    weight = carried.frames / (1 + carried.frames)
    carried_gradient = carried.information @ own.placement.step_to(carried.placement)
    information = (1 - weight) * own.information + weight * carried.information
    gradient = (1 - weight) * own.gradient + weight * carried_gradient
    return Fit(own.placement, information, gradient, own.contour, 1 + carried.frames)


def _recentred(fit: Fit, guess: Placement, prior: Array) -> Fit:
    """Give the same likelihood about its peak. Along a free direction, the guess stands in for that."""
    step = solved(fit.information + prior, fit.gradient + prior @ fit.placement.step_to(guess))
    return Fit(
        fit.placement.moved(step), fit.information, fit.gradient - fit.information @ step, fit.contour, fit.frames
    )
