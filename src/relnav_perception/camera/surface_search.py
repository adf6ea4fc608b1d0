"""Searching a frame with a correspondence network: infer pose hypotheses, align their edges, and refine the corners.

Three kinds of evidence decide: the network's agreement, the share of matched edges, and the corners' support. The
thresholds on them are empirical. They were chosen on renders of Kepler and checked on Hubble (docs/detector.md).
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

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
from relnav_perception.camera.edges import Alignment, Edges, pixel_jacobians
from relnav_perception.camera.model import Anchors, Model
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.refining import LEAST_CORNERS, CornerFit, Refiner, occlusion_tolerance_m
from relnav_perception.camera.surface import Hypothesis, SurfaceFit
from relnav_perception.camera.surface_passes import LEAST_AGREEMENT, PoseHypotheses, inference_passes
from relnav_perception.camera.windows import CROP_TURNS_RAD, Pyramid

_PROMISING_LEAD = 0.2
"""From this lead in agreement, the best pose is aligned at once, in the hope of saving the remaining passes."""
_DECISIVE = (1.1, 1.0)
"""The confidence that ends a search after one pass, and after more. No single kind of evidence can exceed one."""
_CONFIDENT = 0.6
"""A pose that the corners do not confirm needs this confidence. If the edges could be chance too, the network's
agreement alone must reach it."""
_AMBIGUOUS = 0.07
"""If a different pose comes this near in confidence, neither is reported."""
_SAME_RAD = np.radians(10)
"""Two aligned poses that differ by less are taken as one, so they are no ambiguity."""
_RIVAL_SHARE = 0.5
"""The second pose is worth aligning if it has this share of the first one's agreement."""
_WEAK_AXIS = 2.0
"""An axis whose variance is this many times the next one's is poorly known, as a tube's roll is, and is swept."""
_SWEEP_RAD = np.radians([-18, 18, -36, 36, -60, 60])
"""The turns about that axis from which the edges are aligned, since alignment finds only a nearby optimum."""
_NETWORK_SHARE = 0.5
"""The share of the network's covariance that a pose keeps when its edges may be on the wrong lines."""
_TELLING_EDGES = 0.4
"""With no corners and a smaller share of matched edges, nothing could tell lookalikes apart, so none is tried."""
_LEAST_ALIKE = 0.05
"""A lookalike is tried from this agreement, which is low so that the true pose is not passed over."""
_BY_AGREEMENT = 0.3
"""Among lookalikes the network's agreement counts for less than the matched edges, as it often prefers a wrong one."""
_BY_SUPPORT = 0.02
"""The corners' support counts for less still, as a lookalike puts markers on true corners."""
_CLEAR = 0.04
"""The lead in that evidence which settles a choice among lookalikes."""
_LEAST_SIGMA_PX = 0.5
"""A placed corner is never stated to be better than a measured one."""


class AlignedHypothesis(NamedTuple):
    """A hypothesis of the network after its edges were aligned with the image's."""

    hypothesis: Hypothesis
    alignment: Alignment
    agreement: float
    """The network's agreement with the aligned pose."""

    @property
    def confidence(self) -> float:
        return self.agreement + self.alignment.matched

    def differs_from(self, other: "AlignedHypothesis") -> bool:
        return bool(apart_rad(self.alignment.articulated.pose, other.alignment.articulated.pose) > _SAME_RAD)

    def covariance(self, measured: ArticulatedPose | None) -> Array:
        """Edges can settle on the wrong lines, and their own covariance does not show it.

        So their distance from an independent pose is added: the measured corners', or else the network's.
        """
        if not measured and self.alignment.is_beyond_chance:
            return self.alignment.covariance
        pose = self.alignment.articulated.pose
        other = (measured or self.hypothesis.articulated).pose
        turn = log(turn_into(other.R_frame_target.dot(pose.R_frame_target.T)))
        apart = np.concatenate([other.position_m - pose.position_m, turn])
        widened = self.alignment.covariance + np.outer(apart, apart)
        return np.asarray(widened if measured else widened + _NETWORK_SHARE * self.hypothesis.covariance)


@dataclass(frozen=True, eq=False)
class SearchState:
    """One frame after some inference passes."""

    pyramid: Pyramid
    camera: Camera
    hypotheses: PoseHypotheses
    aligned: dict[int, AlignedHypothesis | None] = field(default_factory=dict)
    """The hypotheses that have been aligned so far, by rank."""


class SurfaceSearch:
    def __init__(self, target: Target, model: Model, refiner: Refiner, anchors: Anchors) -> None:
        self._target = target
        self._model = model
        self._refiner = refiner
        self._anchors = anchors
        self._fit = SurfaceFit(target, anchors)
        self._edges = Edges(target)
        self._lookalikes = lookalikes(target)

    def search(
        self, pyramid: Pyramid, camera: Camera, angles_rad: Array, tracked: CornerFit | None = None
    ) -> CornerFit:
        """Run inference passes until the network, the edges and the corners together leave no doubt.

        `angles_rad` are taken for the hinges that the image does not show. A `tracked` fit does not shorten the
        search, since this network may agree with a lookalike.
        """
        state = None
        fit = None
        is_worth_trying = True
        for hypotheses in self.passes(pyramid, camera, angles_rad):
            state = SearchState(pyramid, camera, hypotheses)
            fit = None
            if is_worth_trying and hypotheses.lead > _PROMISING_LEAD:
                best = self._align_rank(state, 0)
                if best and self._is_decisive(state, best):
                    return self._resolve_lookalikes(state, best)
                is_worth_trying = not hypotheses.is_sure or bool(best and best.alignment.is_sharp)
            # A sure pose gets one early chance, once most of the passes are pooled.
            if hypotheses.is_sure and len(hypotheses.crops) == len(CROP_TURNS_RAD) // 2 + 1:
                fit = self._conclude(state)
                if fit.is_convincing:
                    return fit
        if fit is None and state and len(state.hypotheses.crops) > 1:
            fit = self._conclude(state)
        return fit or CornerFit()

    def passes(self, pyramid: Pyramid, camera: Camera, angles_rad: Array) -> Iterator[PoseHypotheses]:
        return inference_passes(self._target, self._model, self._anchors, pyramid, camera, angles_rad)

    def warm_up(self, pyramid: Pyramid, camera: Camera, articulated: ArticulatedPose) -> None:
        self._refiner.measure(pyramid, camera, articulated, (0,))
        self._edges.align(pyramid, camera, articulated, 1.0)
        rasterise(np.eye(3, 2), np.ones(3), self._mesh(articulated).faces[:0], 1)

    def choose(self, state: SearchState) -> AlignedHypothesis | None:
        """Let the edges choose among the best pose, its rival, and turns of it about a poorly known axis.

        The rival may be a flipped pose. Return None if two are about as good.
        """
        is_sure = state.hypotheses.is_sure
        best, *others = state.hypotheses.ranked
        own = self._align_rank(state, 0)
        candidates = [own]
        if not is_sure and others and others[0].agreement > _RIVAL_SHARE * best.agreement:
            candidates.append(self._align_rank(state, 1))
        if not (is_sure and own and own.alignment.is_sharp):
            starts = _swept(best, self._mesh(best.articulated).centroid_m)
            candidates += [self._align(state, best, start) for start in starts]
        aligned = sorted((each for each in candidates if each), key=lambda each: -each.confidence)
        if not aligned:
            return None
        first, *rest = aligned
        if any(other.confidence > first.confidence - _AMBIGUOUS and other.differs_from(first) for other in rest):
            return None
        return first

    def _is_decisive(self, state: SearchState, best: AlignedHypothesis) -> bool:
        """The rival is aligned too, because in a view that is nearly symmetric the edges match it as well."""
        after_one, after_more = _DECISIVE
        needed = after_more if len(state.hypotheses.crops) > 1 else after_one
        if not best.alignment.is_sharp or best.confidence < needed:
            return False
        rival = self._align_rank(state, 1) if len(state.hypotheses.ranked) > 1 else None
        return not (rival and rival.alignment.is_sharp and rival.differs_from(best))

    def _align_rank(self, state: SearchState, rank: int) -> AlignedHypothesis | None:
        if rank not in state.aligned:
            hypothesis = state.hypotheses.ranked[rank]
            state.aligned[rank] = self._align(state, hypothesis, hypothesis.articulated)
        return state.aligned[rank]

    def _align(self, state: SearchState, hypothesis: Hypothesis, start: ArticulatedPose) -> AlignedHypothesis | None:
        crops = state.hypotheses.crops
        alignment = self._edges.align(state.pyramid, state.camera, start, crops[-1].window.step_px)
        if alignment is None:
            return None
        agreement = self._fit.agreement(crops, alignment.articulated)
        return AlignedHypothesis(hypothesis, alignment, agreement) if agreement > LEAST_AGREEMENT else None

    def _conclude(self, state: SearchState) -> CornerFit:
        chosen = self.choose(state)
        if chosen is None:
            return CornerFit()
        fit = self._resolve_lookalikes(state, chosen)
        return fit if fit.is_convincing or chosen.confidence > _CONFIDENT else CornerFit()

    def _measure(self, state: SearchState, aligned: AlignedHypothesis) -> CornerFit:
        """Refine the corners. The worse the edges match, the coarser the level at which that starts."""
        levels: tuple[int, ...] = (2, 1, 0)
        if aligned.alignment.is_beyond_chance:
            levels = (0,)
        elif aligned.alignment.is_sharp:
            levels = (1, 0)
        fit = self._refiner.measure(state.pyramid, state.camera, aligned.alignment.articulated, levels)
        return fit if fit.is_credible else CornerFit()

    def _resolve_lookalikes(self, state: SearchState, aligned: AlignedHypothesis) -> CornerFit:
        """Measure the pose and each of its lookalikes, and report the best if it is clearly so.

        Corners and edges confirm a lookalike of the true pose nearly as well, and the network often prefers one.
        """
        fit = self._measure(state, aligned)
        if fit.articulated and not aligned.alignment.is_sharp:
            aligned = self._align(state, aligned.hypothesis, fit.articulated) or aligned
        tried = [(aligned, fit)]
        if fit.articulated or aligned.alignment.matched > _TELLING_EDGES:
            tried += [(rival, self._measure(state, rival)) for rival in self._aligned_lookalikes(state, aligned)]
        best, *others = sorted(tried, key=lambda each: -_evidence(*each))
        if others and _evidence(*best) - _evidence(*others[0]) < _CLEAR:
            return CornerFit()
        return self._with_placed_corners(state.camera, *best)

    def _aligned_lookalikes(self, state: SearchState, aligned: AlignedHypothesis) -> Iterator[AlignedHypothesis]:
        pose = aligned.alignment.articulated.pose
        for motion in self._lookalikes:
            moved = Pose(pose.R_frame_target @ motion.R_frame_target, pose.place(motion.position_m))
            start = ArticulatedPose(moved, aligned.alignment.articulated.angles_rad)
            if self._fit.agreement(state.hypotheses.crops, start) > _LEAST_ALIKE:
                rival = self._align(state, replace(aligned.hypothesis, articulated=start), start)
                if rival and rival.differs_from(aligned):
                    yield rival

    def _with_placed_corners(self, camera: Camera, aligned: AlignedHypothesis, fit: CornerFit) -> CornerFit:
        """Add the markers in view that could not be measured, placed by the pose and with that pose's covariance."""
        if not (fit.articulated or aligned.alignment.is_beyond_chance or aligned.agreement > _CONFIDENT):
            return CornerFit()
        articulated = aligned.alignment.articulated
        if fit.articulated and not aligned.alignment.is_sharp:
            articulated = fit.articulated
        pose = articulated.pose
        markers_m = turned_markers(self._target.hinges, self._target.markers_m, articulated.angles_rad)
        seen = view(self._mesh(articulated), pose.R_frame_target, pose.position_m, cells=8)
        marker = np.flatnonzero(unhidden(seen, pose.place(markers_m), occlusion_tolerance_m(self._target)))
        if not fit.articulated and len(marker) <= LEAST_CORNERS:  # Too few would carry the pose, so add hidden ones.
            marker = np.flatnonzero(pose.place(markers_m)[:, 2] > 0)
        pixels, jacobians = pixel_jacobians(pose, markers_m[marker], camera)
        # The corners share one pose's error, and every three of them would count that pose once more.
        repeats = max(len(marker) / 3, 1)
        covariances_px = repeats * jacobians @ aligned.covariance(fit.articulated) @ jacobians.swapaxes(1, 2)
        covariances_px += _LEAST_SIGMA_PX**2 * np.eye(2)
        placed = Corners.seen(marker, pixels, covariances_px, np.full(len(marker), PLACED))
        corners = fit.corners.joined(placed.take(camera.sees(pixels) & ~np.isin(marker, fit.corners.marker)))
        return fit._replace(corners=corners, placed_by=articulated) if len(corners) >= LEAST_CORNERS else CornerFit()

    def _mesh(self, articulated: ArticulatedPose) -> Mesh:
        return turned_mesh(self._target.hinges, self._target.require_mesh(), articulated.angles_rad)


def _evidence(aligned: AlignedHypothesis, fit: CornerFit) -> float:
    return aligned.alignment.matched + _BY_AGREEMENT * aligned.agreement + _BY_SUPPORT * fit.support


def _swept(hypothesis: Hypothesis, pivot_m: Array) -> Iterator[ArticulatedPose]:
    """Yield turns of the pose about its least known axis, if one axis is much less known than the others."""
    pose = hypothesis.articulated.pose
    variances, axes = np.linalg.eigh(hypothesis.covariance[3:, 3:])
    if variances[-1] < _WEAK_AXIS * variances[-2]:
        return
    for R in Rotation.from_rotvec(np.outer(_SWEEP_RAD, axes[:, -1])).as_matrix() @ pose.R_frame_target:
        yield ArticulatedPose(Pose(R, pose.place(pivot_m) - R @ pivot_m), hypothesis.articulated.angles_rad)
