"""The gate on a whole measurement, and what is blamed when it keeps failing: the motion, or the calibration."""

import math

from relnav_filter.core.predictor import Predictor, State
from relnav_filter.core.ukf import Innovation, Unscented
from relnav_filter.measurements.sight import PoseMeasurement
from relnav_filter.states import motion
from relnav_filter.states.extrinsics import CAMERA, LIDAR
from relnav_filter.supervision.gating import Evidence
from relnav_filter.supervision.integrity import LOOSE_S, Conflict, recalibrated
from relnav_filter.supervision.manoeuvre import WILD, Alarms, NullHypothesis, after_step, before_burn, is_a_step, sizes
from relnav_filter.supervision.onset import History
from relnav_io.arrays import Array

_OTHER = {CAMERA: LIDAR, LIDAR: CAMERA}
_WITNESS_S = 2.5
_REFUTED = math.log(1e-3)
_PATIENCE = {LIDAR: 4, CAMERA: 10}
"""Alarms that a conflict must outlast before the calibration is blamed."""
_CONFLICT_S = 1.5 * LOOSE_S
_LEAP_RAD = 1e-3


class Monitor:
    """Believes every measurement."""

    def __init__(self) -> None:
        self.conflict: Conflict | None = None
        self.widened_t = -math.inf
        self.widenings = 0

    def judge(
        self, state: State, sensor: str, now: Evidence, innovation: Innovation, measurement: PoseMeasurement, sure: bool
    ) -> State | None:
        """The state to fuse a measurement into. None leaves it out. Only one that is `sure` may raise an alarm."""
        return state

    def note_conflict(self, t: float, sensor: str, offset: Array, lasts_s: float = _CONFLICT_S) -> None:
        if not (self.conflict and self.conflict.until_t > t + lasts_s):
            self.conflict = Conflict(sensor, offset, t + lasts_s)


class Gate(Monitor):
    """Leaves a wild measurement out."""

    def judge(
        self, state: State, sensor: str, now: Evidence, innovation: Innovation, measurement: PoseMeasurement, sure: bool
    ) -> State | None:
        return state if now.chi_square <= WILD else None


class Recovery(Monitor):
    """Also believes data that keeps disagreeing. A manoeuvre shows to both sensors, a fault of the rig to one."""

    def __init__(self, predictor: Predictor, ukf: Unscented) -> None:
        super().__init__()
        self._predictor = predictor
        self._ukf = ukf
        self._alarms = Alarms()
        self._history = History(predictor, ukf)
        self._null: NullHypothesis | None = None
        self._latest: dict[str, tuple[float, Evidence]] = {}
        self._fused_t = {CAMERA: -math.inf, LIDAR: -math.inf}
        self._conflicts = 0
        self._agreed_t = self._recalibrated_t = -math.inf

    def judge(
        self, state: State, sensor: str, now: Evidence, innovation: Innovation, measurement: PoseMeasurement, sure: bool
    ) -> State | None:
        t, null = state.t, self._null
        self._latest[sensor] = (t, now)
        self._history.add(state, innovation, measurement, now)
        alarm = self._alarms.test(sensor, now)
        if alarm and sure and (widened := self._respond(state, sensor, alarm, now)):
            if not (null and null.is_open(t)):
                self._null = NullHypothesis(state, sensor, t)
            self._alarms, self._conflicts = Alarms(), 0
            self._history.clear()
            self.widened_t = self._fused_t[sensor] = t
            self.widenings += 1
            return widened
        if self._alarms.wild_in_a_row[sensor]:
            return None
        self._fused_t[sensor] = t
        if not alarm and t - self._fused_t[_OTHER[sensor]] < _WITNESS_S and sensor == CAMERA:
            self._agreed_t = t
        is_asked = null is not None and null.sensor == sensor and null.is_open(t)
        if null and is_asked and null.is_accepted(t, innovation, measurement, self._predictor, self._ukf):
            self._null = self.conflict = None
            self._history.clear()
            return null.state
        return state

    def _respond(self, state: State, sensor: str, alarm: Evidence, now: Evidence) -> State | None:
        t, offset, belief = state.t, alarm.offset()[0], state.belief
        is_loose = t - self._recalibrated_t < 2 * LOOSE_S and t - self._fused_t[_OTHER[sensor]] < _WITNESS_S
        if not (is_loose or self._is_refuted(t, sensor, offset)):
            return self._after_manoeuvre(state, alarm) if is_a_step(offset, belief) else None
        offset = max(offset, now.offset()[0], key=lambda each: sizes(each)[0])  # a pull lags behind a leap
        self._conflicts = self._conflicts + 1 if self.conflict and t < self.conflict.until_t else 1
        self.note_conflict(t, sensor, offset)
        can_explain = belief.covariance_of(LIDAR).any() and is_a_step(offset, belief)
        if not can_explain or (self._conflicts < _PATIENCE[sensor] and not is_loose):
            return None
        # The datum is followed even when it is the one that leapt. Nothing can then say which of the two is true.
        was_steady = t - self._agreed_t < LOOSE_S < t - self.widened_t and not is_loose
        if sensor == CAMERA and was_steady and sizes(offset)[0] > _LEAP_RAD * motion.range_m(belief):
            self.note_conflict(t, sensor, offset, math.inf)
        self._recalibrated_t = t
        return recalibrated(state, sensor, offset, self._predictor)

    def _after_manoeuvre(self, state: State, alarm: Evidence) -> State:
        if not (onset := self._history.onset()):
            return after_step(state, alarm, self._predictor)
        start = before_burn(self._history.start(onset), onset.change, state.t, self._predictor)
        return self._history.replayed(onset, start)

    def _is_refuted(self, t: float, sensor: str, offset: Array) -> bool:
        """Whether the other sensor, which the filter agrees with, would have seen that offset and has not."""
        other = _OTHER[sensor]
        if t - self._fused_t[other] > _WITNESS_S or self._alarms.wild_in_a_row[other]:
            return False
        return self._latest[other][1].log_odds(offset) < _REFUTED
