"""Finding a track in frames that no track has taken."""

import numpy as np

from relnav_filter import acquisition
from relnav_filter.corners import CornerModel, Frame
from relnav_filter.motion import Motion, State
from relnav_filter.settings import FilterSettings
from relnav_filter.state import ATTITUDE, minus
from relnav_filter.track import Fusion, Track

_LEAST_CONFIRMATION_S = 3.0
_SIGHTINGS_APART_S = (0.5, 25.0)
_FLIP_RAD, _FLIP_PATIENCE, _FLIP_MEMORY_S = 1.0, 4, 60.0


class Search:
    """Two poses give a candidate track. It is confirmed once enough further frames have fitted it."""

    def __init__(self, settings: FilterSettings, motion: Motion, model: CornerModel) -> None:
        self._settings, self._motion, self._model = settings, motion, model
        self.candidate: Track | None = None
        self._sighting: acquisition.Sighting | None = None
        self._candidate_t, self._agreed = 0.0, 0

    def reset(self) -> None:
        self.candidate = self._sighting = None

    def offer(self, t: float, frame: Frame, former: Track | None) -> tuple[Track, Fusion] | None:
        """The new track, once it is confirmed. `former` is the one that it would replace."""
        if candidate := self.candidate:
            if fusion := candidate.fuse_corners(t, frame, may_widen=False):
                self._agreed += 1
                enough = self._agreed >= self._frames_needed(t, candidate, former)
                return (candidate, fusion) if enough and t - self._candidate_t >= _LEAST_CONFIRMATION_S else None
            self._agreed -= 2
            if self._agreed >= 0:
                return None
            self.candidate = None
        self._sight(t, frame, former)
        return None

    def _sight(self, t: float, frame: Frame, former: Track | None) -> None:
        earlier, (soonest_s, latest_s) = self._sighting, _SIGHTINGS_APART_S
        if earlier and t - earlier.t < soonest_s:
            return
        latest = acquisition.sight(t, frame, self._model.markers_m, self._settings.pixel_sigma_px)
        self._sighting = latest or earlier
        if latest and earlier and t - earlier.t <= latest_s:
            belief = self._motion.first_belief(*acquisition.kinematics(earlier, latest))
            state = State(t, acquisition.inherit(belief, former.state.belief) if former else belief)
            pixel_scale = min(earlier.pixel_scale, latest.pixel_scale)
            self.candidate = Track(state, self._settings, self._motion, self._model, pixel_scale)
            self._candidate_t, self._agreed = t, 0

    def _frames_needed(self, t: float, candidate: Track, former: Track | None) -> int:
        """A track that held moments ago has not turned over: a near-symmetric view is the likelier story."""
        if former is None or former.lost or t - former.state.t > _FLIP_MEMORY_S:
            return self._settings.confirm_frames
        turn = minus(candidate.state.belief.mean[None], former.at(t).belief.mean, 12)[0, ATTITUDE]
        return self._settings.confirm_frames * (_FLIP_PATIENCE if np.linalg.norm(turn) > _FLIP_RAD else 1)
