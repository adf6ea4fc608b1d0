"""Searching a frame with a namer that reads the whole surface: find, look until sure, align the edges, and refine."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import expit

from relnav_geometry.hinges import turned_markers, turned_mesh
from relnav_geometry.lookalikes import lookalikes
from relnav_geometry.measurements import PLACED, Corners
from relnav_geometry.mesh import Mesh
from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.raster import rasterise
from relnav_geometry.raycast import unhidden, view
from relnav_geometry.rotations import log, turn_into
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.camera.edges import WELL_MATCHED, Alignment, Edges, pixel_jacobians
from relnav_perception.camera.model import Anchors, Model
from relnav_perception.camera.refining import CONVINCING, CREDIBLE, LEAST_CORNERS, Answer, Refiner
from relnav_perception.camera.surface import Hypothesis, Reading, SurfaceFit
from relnav_perception.camera.trail import Posture
from relnav_perception.camera.windows import CROP_MARGIN, FINDER_PX, SURFACE_PX, Pyramid, Window, contrast, outline_px

_TURNS_RAD = (0.0, 2.2, 4.1, 5.4, 1.1)
"""Of the crop, for each look. The namer sees a turned crop as a new picture, and makes other mistakes."""
_FRAMING = 0.08
"""The agreement from which a pose, and not the namer's bare outline, frames the next look."""
_PROMISING_LEAD, _SURE_LEAD = 0.2, 0.3
_ENOUGH_LOOKS = 3
_CONFIDENT, _MARGIN = 0.6, 0.07
"""Of a sighting's confidence: to be reported, and to beat another."""
_AGREEING_ALONE = 0.6
"""The agreement of a pose that neither corners nor edges confirm. A few edges match many a wrong pose."""
_DECISIVE = (1.1, 1.0)
"""The confidence that ends a search after one look, and after more."""
_BEYOND_CHANCE = 0.7
"""A share of matched edges that wrong lines do not give."""
_WEAK_AXIS = 2.0
"""An axis is swept if its variance is this many times the next one's."""
_RIVAL_SHARE, _NAMER_SHARE = 0.5, 0.5
_SAME_RAD = np.radians(10)
_SWEEP_RAD = np.radians([-18, 18, -36, 36, -60, 60])
_TELLING_EDGES, _LEAST_ALIKE = 0.4, 0.05
"""Lookalikes are tried if this share of the edges match, or corners do; and each if the namer gives it this much."""
_BY_AGREEMENT, _BY_SUPPORT, _CLEAR = 0.3, 0.02, 0.04
"""What counts beside the matched edges in choosing among lookalikes, and the lead that settles it."""
_LEAST_PLACED, _LEAST_PX = 6, 0.5


@dataclass(frozen=True, eq=False)
class Outlook:
    """After some looks."""

    readings: list[Reading]
    ranked: list[Hypothesis]
    sightings: "dict[int, Sighting | None]" = field(default_factory=dict)
    """Of the hypotheses that have been aligned so far, by rank."""

    @property
    def lead(self) -> float:
        """Of the best pose's agreement over the next one's."""
        return self.ranked[0].agreement - sum(other.agreement for other in self.ranked[1:2])

    @property
    def is_sure(self) -> bool:
        return self.lead > _SURE_LEAD


class Sighting(NamedTuple):
    hypothesis: Hypothesis
    alignment: Alignment
    agreement: float
    """Of the namer with the aligned pose."""

    @property
    def confidence(self) -> float:
        return self.agreement + self.alignment.matched

    @property
    def is_sharp(self) -> bool:
        return self.alignment.matched > WELL_MATCHED

    def covariance(self, measured: Posture | None) -> Array:
        """Edges can settle on the wrong lines, and their own covariance does not show it. So their distance from an
        independent pose is added: the measured corners', or else the namer's, with a share of its covariance."""
        if not measured and self.alignment.matched > _BEYOND_CHANCE:
            return self.alignment.covariance
        other, pose = (measured or self.hypothesis.posture).pose, self.alignment.posture.pose
        turn = log(turn_into(other.R_camera_target.dot(pose.R_camera_target.T)))
        apart = np.concatenate([other.position_m - pose.position_m, turn])
        own = self.alignment.covariance + np.outer(apart, apart)
        return np.asarray(own if measured else own + _NAMER_SHARE * self.hypothesis.covariance)


class SurfaceSearch:
    def __init__(self, target: Target, model: Model, refiner: Refiner, anchors: Anchors) -> None:
        self._target = target
        self._model = model
        self._refiner = refiner
        self._anchors = anchors
        self._fit = SurfaceFit(target, anchors)
        self._edges = Edges(target)
        self._lookalikes = lookalikes(target)

    def search(self, pyramid: Pyramid, camera: Camera, angles_rad: Array, followed: Answer | None = None) -> Answer:
        """`angles_rad` are taken for the hinges that the image does not show.

        It ends as soon as the namer, the edges and the corners together leave no doubt. Otherwise it takes more looks.
        A `followed` answer does not shorten it, since this namer may agree with a lookalike.
        """
        outlook, answer, is_worth_trying = None, None, True
        for outlook in self.looks(pyramid, camera, angles_rad):
            answer = None
            if is_worth_trying and outlook.lead > _PROMISING_LEAD:
                sighting = self._of_rank(pyramid, camera, outlook, 0)
                if sighting and self._is_decisive(pyramid, camera, outlook, sighting):
                    return self._settled(pyramid, camera, outlook, sighting)
                is_worth_trying = not outlook.is_sure or bool(sighting and sighting.is_sharp)
            if outlook.is_sure and len(outlook.readings) == _ENOUGH_LOOKS:
                answer = self._concluded(pyramid, camera, outlook)
                if answer.support > CONVINCING:
                    return answer
        if answer is None and outlook and len(outlook.readings) > 1:
            answer = self._concluded(pyramid, camera, outlook)
        return answer or Answer()

    def warm_up(self, pyramid: Pyramid, camera: Camera, posture: Posture) -> None:
        self._refiner.measure(pyramid, camera, posture, (0,))
        self._edges.align(pyramid, camera, posture, 1.0)
        rasterise(np.eye(3, 2), np.ones(3), self._mesh(posture).faces[:0], 1)

    def sighting(self, pyramid: Pyramid, camera: Camera, outlook: Outlook) -> Sighting | None:
        """The edges sharpen the namer's pose. Where that leaves doubt, they choose among it, its rival, which may be a
        flipped one, and turns of it about an axis that the namer knows little of. None if two are about as good."""
        best, *others = outlook.ranked
        own = self._of_rank(pyramid, camera, outlook, 0)
        found = [own]
        if not outlook.is_sure and others and others[0].agreement > _RIVAL_SHARE * best.agreement:
            found.append(self._of_rank(pyramid, camera, outlook, 1))
        if not (outlook.is_sure and own and own.is_sharp):
            starts = _swept(best, self._mesh(best.posture).centroid_m)
            found += [self._aligned(pyramid, camera, outlook, best, start) for start in starts]
        sightings = [each for each in found if each]
        if not sightings:
            return None
        first, *rest = sorted(sightings, key=lambda sighting: -sighting.confidence)
        return None if any(o.confidence > first.confidence - _MARGIN and _differ(o, first) for o in rest) else first

    def _is_decisive(self, pyramid: Pyramid, camera: Camera, outlook: Outlook, sighting: Sighting) -> bool:
        """The edges of a view that is nearly symmetric match its rival as well."""
        if not sighting.is_sharp or sighting.confidence < _DECISIVE[len(outlook.readings) > 1]:
            return False
        rival = self._of_rank(pyramid, camera, outlook, 1) if len(outlook.ranked) > 1 else None
        return not (rival and rival.is_sharp and _differ(rival, sighting))

    def _of_rank(self, pyramid: Pyramid, camera: Camera, outlook: Outlook, rank: int) -> Sighting | None:
        if rank not in outlook.sightings:
            hypothesis = outlook.ranked[rank]
            outlook.sightings[rank] = self._aligned(pyramid, camera, outlook, hypothesis, hypothesis.posture)
        return outlook.sightings[rank]

    def _aligned(
        self, pyramid: Pyramid, camera: Camera, outlook: Outlook, hypothesis: Hypothesis, start: Posture
    ) -> Sighting | None:
        if not (found := self._edges.align(pyramid, camera, start, outlook.readings[-1].window.step_px)):
            return None
        agreement = self._fit.agreement(outlook.readings, found.posture)
        return Sighting(hypothesis, found, agreement) if agreement > _FRAMING else None

    def _concluded(self, pyramid: Pyramid, camera: Camera, outlook: Outlook) -> Answer:
        sighting = self.sighting(pyramid, camera, outlook)
        answer = self._settled(pyramid, camera, outlook, sighting) if sighting else Answer()
        return answer if answer.support > CONVINCING or (sighting and sighting.confidence > _CONFIDENT) else Answer()

    def _measured(self, pyramid: Pyramid, camera: Camera, sighting: Sighting) -> Answer:
        levels = (0,) if sighting.alignment.matched > _BEYOND_CHANCE else (1, 0) if sighting.is_sharp else (2, 1, 0)
        measured = self._refiner.measure(pyramid, camera, sighting.alignment.posture, levels)
        return measured if measured.support > CREDIBLE else Answer()

    def _settled(self, pyramid: Pyramid, camera: Camera, outlook: Outlook, sighting: Sighting) -> Answer:
        """Corners and edges confirm a lookalike of the true pose nearly as well, and the namer often prefers one."""
        measured = self._measured(pyramid, camera, sighting)
        if measured.posture and not sighting.is_sharp:
            sighting = self._aligned(pyramid, camera, outlook, sighting.hypothesis, measured.posture) or sighting
        tried = [(sighting, measured)]
        pose, angles_rad = sighting.alignment.posture.pose, sighting.alignment.posture.angles_rad
        for motion in self._lookalikes if measured.posture or sighting.alignment.matched > _TELLING_EDGES else ():
            start = Posture(
                Pose(pose.R_camera_target @ motion.R_camera_target, pose.place(motion.position_m)), angles_rad
            )
            if self._fit.agreement(outlook.readings, start) > _LEAST_ALIKE:
                hypothesis = replace(sighting.hypothesis, posture=start)
                rival = self._aligned(pyramid, camera, outlook, hypothesis, start)
                if rival and _differ(rival, sighting):
                    tried.append((rival, self._measured(pyramid, camera, rival)))
        best, *others = sorted(tried, key=lambda each: -_evidence(*each))
        return Answer() if others and _evidence(*best) - _evidence(*others[0]) < _CLEAR else self._answer(camera, *best)

    def _answer(self, camera: Camera, sighting: Sighting, measured: Answer) -> Answer:
        """The markers in view that cannot be measured are placed by the pose, with that pose's covariance.

        They share its error, so each gets it as many times over as together they would otherwise count it.
        """
        if not (
            measured.posture or sighting.alignment.matched > _BEYOND_CHANCE or sighting.agreement > _AGREEING_ALONE
        ):
            return Answer()
        posture, covariance = sighting.alignment.posture, sighting.covariance(measured.posture)
        if measured.posture and not sighting.is_sharp:
            posture = measured.posture
        pose, target = posture.pose, self._target
        markers_m = turned_markers(target.hinges, target.markers_m, posture.angles_rad)
        seen = view(self._mesh(posture), pose.R_camera_target, pose.position_m, cells=8)
        marker = np.flatnonzero(unhidden(seen, pose.place(markers_m), 0.006 * target.size_m))
        if not measured.posture and len(marker) < _LEAST_PLACED:
            marker = np.flatnonzero(pose.place(markers_m)[:, 2] > 0)
        pixels, jacobians = pixel_jacobians(pose, markers_m[marker], camera)
        spread_px = max(len(marker) / 3, 1) * jacobians @ covariance @ jacobians.swapaxes(1, 2)
        placed = Corners.seen(marker, pixels, spread_px + _LEAST_PX**2 * np.eye(2), np.full(len(marker), PLACED))
        placed = placed.take(camera.sees(pixels) & ~np.isin(marker, measured.corners.marker))
        corners = measured.corners.joined(placed)
        return measured._replace(corners=corners) if len(corners) >= LEAST_CORNERS else Answer()

    def find(self, pyramid: Pyramid, camera: Camera) -> list[Array]:
        """The outlines of up to two places where the target may be, the likelier first."""
        whole = Window.whole(camera, FINDER_PX)
        logits = cv2.resize(self._model.run("finder", contrast(pyramid.cut(whole)[None]))[0, 0], (FINDER_PX, FINDER_PX))
        mask = (logits > min(max(logits.max() - 1.5, -2.5), 0)).astype(np.uint8)
        count, labels = cv2.connectedComponents(cv2.dilate(mask, np.ones((7, 7))))
        masses = np.bincount(labels.ravel(), (expit(logits) ** 4 * mask).ravel(), count)[1:]
        blobs = [np.argwhere((labels == 1 + k) & (mask > 0))[:, ::-1] for k in np.argsort(-masses)[:2]]
        return [whole.to_image(cv2.convexHull(blob.astype(np.int32)).reshape(-1, 2)) for blob in blobs]

    def looks(self, pyramid: Pyramid, camera: Camera, angles_rad: Array) -> Iterator[Outlook]:
        """Each look is framed by what the last ones found, and those that framed it well are pooled."""
        places, readings, ranked = self.find(pyramid, camera), list[Reading](), list[Hypothesis]()
        outline = places.pop(0) if places else None
        for turn_rad in _TURNS_RAD:
            if outline is None:
                return
            crop = Window.around(camera, outline, SURFACE_PX, CROP_MARGIN, turn_rad)
            maps = self._model.run("namer", contrast(pyramid.cut(crop)[None]))[0]
            if (reading := Reading.of(maps, self._anchors, crop, camera)).is_empty:
                outline = places.pop(0) if places else None
                continue
            readings = [*(earlier for earlier in readings if _frames(earlier.window, outline, camera)), reading]
            ranked = self._fit.hypotheses(readings, angles_rad, [each.posture for each in ranked[:2]])
            if ranked and ranked[0].agreement > _FRAMING:
                outline = outline_px(self._mesh(ranked[0].posture), ranked[0].posture.pose, camera)
                yield Outlook(readings, ranked)
            else:
                outline, readings = places.pop(0) if places else _widened(reading.outline_px), []

    def _mesh(self, posture: Posture) -> Mesh:
        return turned_mesh(self._target.hinges, self._target.require_mesh(), posture.angles_rad)


def _evidence(sighting: Sighting, measured: Answer) -> float:
    return sighting.alignment.matched + _BY_AGREEMENT * sighting.agreement + _BY_SUPPORT * measured.support


def _differ(one: Sighting, other: Sighting) -> bool:
    return bool(apart_rad(one.alignment.posture.pose, other.alignment.posture.pose) > _SAME_RAD)


def _swept(hypothesis: Hypothesis, pivot_m: Array) -> Iterator[Posture]:
    pose, (variances, axes) = hypothesis.posture.pose, np.linalg.eigh(hypothesis.covariance[3:, 3:])
    if variances[-1] < _WEAK_AXIS * variances[-2]:
        return
    for R in Rotation.from_rotvec(np.outer(_SWEEP_RAD, axes[:, -1])).as_matrix() @ pose.R_camera_target:
        yield Posture(Pose(R, pose.place(pivot_m) - R @ pivot_m), hypothesis.posture.angles_rad)


def _widened(outline: Array) -> Array:
    return np.asarray(outline + 0.3 * (outline - outline.mean(axis=0)))


def _frames(window: Window, outline: Array, camera: Camera) -> bool:
    """Whether that outline fills the window about as it does in training."""
    low, high = np.quantile(window.from_image(outline) / window.size, [0, 1], axis=0)
    return bool(low.min() > -0.1 and high.max() < 1.1 and (high - low).max() > 0.6)
