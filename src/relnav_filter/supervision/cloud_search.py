"""Finding a track in clouds: rival hypotheses are followed until a sequential likelihood-ratio test has settled it."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np

from relnav_filter.supervision.cloud_kinematics import Kinematics, Sighting, is_steady, kinematics, twist_of
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose
from relnav_geometry.units import unit_fault
from relnav_io.arrays import Array
from relnav_perception.lidar.articulated import Articulated
from relnav_perception.lidar.icp.rays import moved
from relnav_perception.lidar.search.finder import CloudFinder
from relnav_perception.lidar.search.locate import Candidate, is_same
from relnav_perception.lidar.surface import Surface

_SETTLED_LOG_ODDS = math.log(1000)
_DISMISSED_LOG_ODDS = 4 * _SETTLED_LOG_ODDS
_MOST_HYPOTHESES = 5
_LEAST_SIGHTINGS = 3
"""Two give a rate, and the third checks it."""
_KEPT_SIGHTINGS = 4
_SEARCH_PERIOD_S = 0.9
_FOLLOW_PERIOD_S = 0.19
"""Clouds that come sooner than these after the last search, or the last look, get none. That bounds the cost."""
_MOST_MISSES = 2


@dataclass(frozen=True, eq=False)
class _Hypothesis:
    sightings: tuple[Sighting, ...]
    deficit: float
    """Its log odds against the leader, over all the clouds so far."""
    plausible: int
    """Clouds in a row that it has explained."""
    searches: int
    """Those of them that were searched for rivals."""
    surface: Surface


class CloudSearch:
    def __init__(self, shape: Articulated, bias_sigma_m: float, confirm_frames: int) -> None:
        self._shape = shape
        self._surface = shape.drawn
        self._finder = CloudFinder(shape, bias_sigma_m)
        self._confirm_frames = max(confirm_frames, _LEAST_SIGHTINGS)
        self._hypotheses: list[_Hypothesis] = []
        self._searched_t = self._looked_t = -math.inf
        self._searches = self._misses = 0
        self.fault = ""
        """Why the mesh cannot be in the clouds, if that is so."""

    @property
    def confirming(self) -> bool:
        return any(hypothesis.plausible for hypothesis in self._hypotheses)

    def reset(self) -> None:
        self._hypotheses = []
        self.fault = ""

    def offer(self, t: float, scan: Scan, R_lvlh_lidar: Array, origin_m: Array) -> Kinematics | None:
        """`t` is the stamp; the LiDAR's attitude and place in `lvlh` are those then."""
        lidar = Pose(R_lvlh_lidar, origin_m)
        self._finder.add(t, scan, lidar)
        searching = t - self._searched_t >= _SEARCH_PERIOD_S
        if not len(scan) or not (searching or (self._hypotheses and t - self._looked_t >= _FOLLOW_PERIOD_S)):
            return None
        self._looked_t = t
        if searching:
            self._searched_t = t
            self._searches += 1
        seen_t = t if scan.times_s is None else t + float(scan.times_s.mean())
        expected = [(_in_lidar(self._predicted(each, seen_t), lidar), each.surface) for each in self._hypotheses]
        found = self._finder.candidates(expected, self._searches if searching else None)
        if not (found and found[0].evidence.plausible):
            self._miss(scan)
            return None
        self._misses, self.fault = 0, ""
        self._weigh(found, seen_t, lidar, searched=searching)
        leader, *rivals = self._hypotheses
        if leader.plausible:
            self._hypotheses[0] = leader = self._refined(leader, t, lidar)
        is_settled = all(rival.deficit > _SETTLED_LOG_ODDS for rival in rivals)
        if is_settled and leader.plausible >= self._confirm_frames and leader.searches > 1:
            return kinematics(leader.sightings, self._surface, t)
        return None

    def _miss(self, scan: Scan) -> None:
        self._misses += 1
        if self._misses > _MOST_MISSES:
            self._hypotheses = []
        if not self._hypotheses:
            fault = unit_fault(self._surface.size_m, scan)
            if fault and not self.fault:
                logging.getLogger("relnav").warning("%s", fault)
            self.fault = fault or self.fault

    def _predicted(self, hypothesis: _Hypothesis, t: float) -> Pose:
        last = hypothesis.sightings[-1]
        step = twist_of(hypothesis.sightings, self._surface) * (t - last.t)
        return moved(last.pose, step, self._surface.centre_at(last.pose))

    def _after(self, sightings: tuple[Sighting, ...], pose: Pose) -> Pose:
        """Of a symmetric target's equal poses, the one that continues those."""
        return self._shape.symmetry.nearest(pose, sightings[-1].pose) if sightings else pose

    def _twist(self, hypothesis: _Hypothesis, lidar: Pose) -> Array:
        """Of the mesh's centre, in the LiDAR's axes."""
        return np.ravel(twist_of(hypothesis.sightings, self._surface).reshape(2, 3) @ lidar.R_camera_target)

    def _weigh(self, found: list[Candidate], t: float, lidar: Pose, *, searched: bool) -> None:
        """A new rival starts level with the leader, since nothing is known against it."""
        weighed = []
        for candidate in found:
            old = _Hypothesis((), 0.0, 0, 0, self._surface)
            if candidate.source is not None:
                old = self._hypotheses[candidate.source]
            pose = self._after(old.sightings, _in_lvlh(candidate.pose, lidar))
            sightings = (*old.sightings, Sighting(t, pose, None))[-_KEPT_SIGHTINGS:]
            if not is_steady(sightings, self._surface):
                old, sightings = replace(old, plausible=0, searches=0), sightings[-1:]
            deficit = old.deficit + found[0].evidence.log_odds(candidate.evidence)
            runs = (old.plausible + 1, old.searches + searched) if candidate.evidence.plausible else (0, 0)
            weighed.append(_Hypothesis(sightings, deficit, *runs, candidate.surface))
        weighed.sort(key=lambda hypothesis: hypothesis.deficit)
        kept: list[_Hypothesis] = []
        for hypothesis in weighed:
            deficit, pose = hypothesis.deficit - weighed[0].deficit, hypothesis.sightings[-1].pose
            if len(kept) == _MOST_HYPOTHESES or deficit > _DISMISSED_LOG_ODDS:
                break
            twin = next(
                (k for k, other in enumerate(kept) if is_same(self._shape, pose, other.sightings[-1].pose)), None
            )
            if twin is None:
                kept.append(replace(hypothesis, deficit=deficit))
            elif hypothesis.plausible > kept[twin].plausible:
                kept[twin] = replace(hypothesis, deficit=kept[twin].deficit)
        self._hypotheses = kept

    def _refined(self, leader: _Hypothesis, t: float, lidar: Pose) -> _Hypothesis:
        """With its last sighting registered in full, which also gives that a covariance."""
        pose = _in_lidar(leader.sightings[-1].pose, lidar)
        twist = self._twist(leader, lidar)
        twist[:3] -= np.cross(twist[3:], pose.R_camera_target @ self._surface.centre_m)
        fit = self._finder.refine(leader.surface, pose, twist)
        if fit is None:
            return replace(leader, plausible=0, searches=0)
        turn = np.kron(np.eye(2), lidar.R_camera_target)
        last = Sighting(
            t + fit.t_s, self._after(leader.sightings, _in_lvlh(fit.pose, lidar)), turn @ fit.covariance @ turn.T
        )
        return replace(leader, sightings=(*leader.sightings[:-1], last))


def _in_lvlh(pose: Pose, lidar: Pose) -> Pose:
    return Pose(lidar.R_camera_target @ pose.R_camera_target, lidar.place(pose.position_m))


def _in_lidar(pose: Pose, lidar: Pose) -> Pose:
    return Pose(
        lidar.R_camera_target.T @ pose.R_camera_target, (pose.position_m - lidar.position_m) @ lidar.R_camera_target
    )
