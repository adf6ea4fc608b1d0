"""Starting a track from the readings that no track has taken, in the same way for every sensor.

A sensor's proposals are linked into chains. A chain that has no rival left starts a tentative track, which all the
sensors feed. That is confirmed once enough readings have agreed with it.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from relnav_filter.core.blocks import Step
from relnav_filter.sensors.base import Proposal, Sensor
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_filter.tracking.initiation.chains import Chain, Chains
from relnav_filter.tracking.initiation.first_state import first_size, found_state
from relnav_filter.tracking.initiation.kinematics import GENEROUS_SIGMAS, Kinematics, SteadyMotion
from relnav_filter.tracking.point.tracker import PointTracker
from relnav_filter.tracking.track import Track, moved
from relnav_io.arrays import Array

if TYPE_CHECKING:
    from relnav_filter.design import Design

_LEAST_CONFIRMATION_S = 3.0
"""A fast sensor's readings repeat one mistake until the view has changed."""
_FLIP_RAD, _FLIP_PATIENCE, _FLIP_MEMORY_S = 1.0, 4, 60.0
"""A track that held within the last minute has not turned over: a nearly symmetric view is the likelier story. So a
tentative track that is a radian from it needs four times the readings."""
_LINEAR_RAD = 0.15
"""A larger correction of the attitude leaves a second-order error of over 0.01 rad, which is more than a reading's."""


@dataclass(eq=False)
class _Tentative:
    track: Track
    sensor: Sensor
    born_t: float
    start: Proposal
    former: Track | None
    agreed: int = 0
    """That sensor's readings that fitted it, less two for each that did not."""


class Initiator:
    def __init__(self, design: "Design", point: PointTracker) -> None:
        self._design = design
        self._point = point
        self._model = SteadyMotion(design.target)
        self._chains = {name: Chains(sensor, self._model) for name, sensor in design.sensors.items() if sensor.mode}
        self._tentative: _Tentative | None = None
        self._promising_t: dict[str, float] = {}
        """When each sensor last gave a pose, or fitted its tentative track."""

    @property
    def is_confirming(self) -> bool:
        following = (chains.chains for name, chains in self._chains.items() if self._design.sensors[name].has_rivals)
        return bool(self._tentative) or any(chain.run for chains in following for chain in chains)

    def reset(self, sensor: Sensor | None = None) -> None:
        """Drop what that sensor has begun, or what any has."""
        for name in [sensor.name] if sensor else self._chains:
            if name in self._chains:
                self._chains[name].chains = []
        if self._tentative and sensor in (None, self._tentative.sensor):
            self._tentative = None

    def assist(self, sensor: Sensor, t: float, reading: Any) -> None:
        """Feed a tentative track that another sensor began."""
        if self._tentative and self._tentative.sensor is not sensor:
            self._fuse(self._tentative, sensor, t, reading)

    def offer(self, sensor: Sensor, t: float, reading: Any, former: Track | None, started_t: float) -> Track | None:
        """Give the new track, once it is confirmed. `former` is the one that it would replace."""
        if sensor.name not in self._chains or self._must_wait(sensor, t, former, started_t):
            return None
        if (tentative := self._tentative) and tentative.sensor is sensor:
            is_fused = self._fuse(tentative, sensor, t, reading)
            if self._tentative is not tentative:
                return None
            if is_fused:
                tentative.agreed += 1
                self._promising_t[sensor.name] = t
                return tentative.track if self._is_confirmed(tentative, t, former) else None
            tentative.agreed -= 2
            if tentative.agreed >= 0:
                return None
            self._tentative = None
        chains = self._chains[sensor.name]
        if not (leader := chains.offer(t, reading)):
            return None
        if (
            former
            and leader.run >= 2
            and former.monitor.checks.has_frozen(sensor, leader.poses[-1].t, leader.poses[-1].pose)
        ):
            return None
        self._promising_t[sensor.name] = t
        if not self._is_long_enough(sensor, leader):
            return None
        track = self._begun(self._model.kinematics(leader.poses, t), sensor, leader.poses[-1], former)
        if sensor.has_rivals:  # outlasting them was its confirmation
            return track if track.fuse(sensor, t, reading) else None
        self._tentative = _Tentative(track, sensor, t, leader.poses[-1], former)
        chains.chains = [replace(leader, poses=leader.poses[-1:], run=1)]
        return None

    def _begun(self, found: Kinematics, sensor: Sensor, start: Proposal, former: Track | None) -> Track:
        state = found_state(self._design, found, former, sensor)
        if former is None or former.is_lost:  # else the point track is only that one's copy
            state = self._point.handed_over(state)
        track = Track(state, self._design, {sensor.name: start})
        if rescaling := first_size(self._design, former, start.viewpoint_m):
            track.revise(rescaling)
        return track

    def _fuse(self, tentative: _Tentative, sensor: Sensor, t: float, reading: Any) -> bool:
        """Give whether the tentative track took the reading. One that it turned far is begun again from there.

        From afar a first pose may be half a radian off. The track can find its way from that, but what it has learnt
        of the calibrations and the inertia on the way is an artefact of the linearisation, and would stay for good.
        """
        before = tentative.track.state
        if not tentative.track.fuse(sensor, t, reading):
            return False
        after = tentative.track.state
        expected = moved(before.belief.centre, Step(before.t, after.t))[MOTION][0]
        shift_m, turn_rad = motion.sizes(motion.difference(after.belief[MOTION][None], expected)[0, motion.POSE])
        if turn_rad > _LINEAR_RAD:
            span_s = max(after.t - tentative.born_t, 1.0)
            doubt = motion.isotropic(shift_m, shift_m / span_s, turn_rad, turn_rad / span_s)
            covariance = GENEROUS_SIGMAS**2 * after.belief.covariance_of(MOTION) + doubt
            found = Kinematics(after.t, after.belief[MOTION], covariance)
            track = self._begun(found, tentative.sensor, tentative.start, tentative.former)
            self._tentative = replace(tentative, track=track, born_t=after.t, agreed=0)
        return True

    def _must_wait(self, sensor: Sensor, t: float, former: Track | None, started_t: float) -> bool:
        """There is one tentative track at a time. A costly search also waits while a cheap one or the track may still
        come good."""

        def is_promising(other: Sensor) -> bool:
            return other.activity.is_recent(self._promising_t.get(other.name, started_t), t)

        if (tentative := self._tentative) and tentative.sensor is not sensor and is_promising(tentative.sensor):
            return True
        if not sensor.is_costly:
            return False
        if former and not former.is_lost:
            if former.monitor.checks.is_offset(sensor):
                return True
            fused_t = max((former.fused_t.get(name, started_t) for name in self._chains), default=started_t)
            if sensor.activity.is_recent(fused_t, t):
                return True
        others = (self._design.sensors[name] for name in self._chains)
        return any(is_promising(other) for other in others if other.can_acquire and not other.is_costly)

    def _is_long_enough(self, sensor: Sensor, leader: Chain) -> bool:
        """Two poses give the rates. Among rivals, a third must check them, and some searches must find no other."""
        if not sensor.has_rivals:
            return leader.run >= 2
        return (
            leader.run >= max(self._design.settings.confirm_frames, 3) and leader.searches >= sensor.searches_for_rivals
        )

    def _is_confirmed(self, tentative: _Tentative, t: float, former: Track | None) -> bool:
        needed = self._design.settings.confirm_frames
        is_recent = former and not former.is_lost and t - former.state.t <= _FLIP_MEMORY_S
        if former and is_recent and np.linalg.norm(pose_offset(tentative.track, former, t)[3:]) > _FLIP_RAD:
            needed *= _FLIP_PATIENCE
        return tentative.agreed >= needed and t - tentative.born_t >= _LEAST_CONFIRMATION_S


def pose_offset(track: Track, reference: Track, t: float) -> Array:
    """Give how far one track is from another, in position and attitude in `lvlh`."""
    offsets = motion.difference(track.at(t).belief[MOTION][None], reference.at(t).belief[MOTION])
    return np.asarray(offsets[0, motion.POSE])
