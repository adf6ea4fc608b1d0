"""Finding a track in frames that no track has taken."""

import math

import numpy as np

from relnav_filter.design import Design
from relnav_filter.measurements.frame import Frame
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_filter.supervision import acquisition
from relnav_filter.supervision.initiation import initial_state
from relnav_filter.track import Fusion, Track
from relnav_io.arrays import Array

_LEAST_CONFIRMATION_S = 3.0
_SIGHTINGS_APART_S = (0.5, 25.0)
_FLIP_RAD, _FLIP_PATIENCE, _FLIP_MEMORY_S = 1.0, 4, 60.0


class Search:
    """Two poses give a candidate track. It is confirmed once enough further frames have fitted it."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self.candidate: Track | None = None
        self.sighted_t = -math.inf
        """When a frame last gave a pose, or fitted the candidate."""
        self._sighting: acquisition.Sighting | None = None
        self._candidate_t = 0.0
        self._agreed = 0

    def reset(self) -> None:
        self.candidate = self._sighting = None

    def offer(self, t: float, frame: Frame, former: Track | None) -> tuple[Track, Fusion] | None:
        """The new track, once it is confirmed. `former` is the one that it would replace."""
        if candidate := self.candidate:
            if fusion := candidate.fuse_corners(t, frame):
                self._agreed += 1
                self.sighted_t = t
                enough = self._agreed >= self._frames_needed(t, candidate, former)
                return (candidate, fusion) if enough and t - self._candidate_t >= _LEAST_CONFIRMATION_S else None
            self._agreed -= 2
            if self._agreed >= 0:
                return None
            self.candidate = None
        self._sight(t, frame, former)
        return None

    def _sight(self, t: float, frame: Frame, former: Track | None) -> None:
        design, earlier, (soonest_s, latest_s) = self._design, self._sighting, _SIGHTINGS_APART_S
        if earlier and t - earlier.t < soonest_s:
            return
        latest = acquisition.sighting(t, frame, design.target, design.settings.pixel_sigma_px)
        if latest is None:
            return
        self._sighting, self.sighted_t = latest, t
        if earlier and t - earlier.t <= latest_s:
            start = initial_state(design, acquisition.kinematics(earlier, latest), former)
            self.candidate = Track(start, design, min(earlier.pixel_scale, latest.pixel_scale))
            self._candidate_t, self._agreed = t, 0

    def _frames_needed(self, t: float, candidate: Track, former: Track | None) -> int:
        """A track that held moments ago has not turned over: a near-symmetric view is the likelier story."""
        frames = self._design.settings.confirm_frames
        if former is None or former.lost or t - former.state.t > _FLIP_MEMORY_S:
            return frames
        is_flipped = np.linalg.norm(pose_offset(candidate, former, t)[3:]) > _FLIP_RAD
        return frames * _FLIP_PATIENCE if is_flipped else frames


def pose_offset(track: Track, reference: Track, t: float) -> Array:
    """Of position and attitude, in `lvlh`."""
    return np.asarray(
        motion.difference(track.at(t).belief[MOTION][None], reference.at(t).belief[MOTION])[0, motion.POSE]
    )
