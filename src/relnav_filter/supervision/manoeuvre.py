"""Manoeuvre detection: a generalised likelihood-ratio test for an offset of the pose (Willsky and Jones)."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import Disturbance, Predictor, State
from relnav_filter.core.ukf import Innovation, Unscented
from relnav_filter.measurements.sight import PoseMeasurement
from relnav_filter.states import motion
from relnav_filter.states.accelerometer import ACCELEROMETER
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS
from relnav_filter.states.disturbances import FORCE, TORQUE
from relnav_filter.states.extrinsics import CAMERA, LIDAR
from relnav_filter.states.inertia import INERTIA
from relnav_filter.states.motion import MOTION
from relnav_filter.supervision.gating import Evidence
from relnav_geometry.linear import inverse_of
from relnav_io.arrays import Array

WILD = float(chdtri(6, 5e-9))
"""The margin over a usual gate is for heavy tails."""
_MEMORY = 0.85
_WILD_IN_A_ROW = {LIDAR: 2, CAMERA: 3}
_PULL = {LIDAR: WILD, CAMERA: 2.5 * WILD}
"""The camera gets more patience: in a poor light, the detector repeats its mistake for several frames."""
_BLAMED = float(chdtri(3, 3e-3))
_WIDEST_TURN_RAD, _WIDEST_RANGE_SHARE = 0.25, 0.2
_BUILT_UP_S, _LASTS_S = 3.0, 10.0
_MOST_REOPENED = 10.0
_NULL_KEPT_S, _NULL_FRAMES, _NULL_ACCEPTED = 100.0, 10, float(chdtri(6, 3e-4))


def evidence_of(innovation: Innovation, measurement: PoseMeasurement) -> Evidence:
    return Evidence.of(innovation.residual, innovation.factor, measurement.pose_jacobian.take(innovation.rows, axis=0))


def sizes(offset: Array) -> tuple[float, float]:
    """An offset of the pose, as metres and radians."""
    shift_m, turn_rad = np.linalg.norm(offset.reshape(2, 3), axis=1).tolist()
    return shift_m, turn_rad


def is_a_step(offset: Array, belief: Belief) -> bool:
    """Whether a filter step can follow that offset. A larger one needs a new acquisition."""
    shift_m, turn_rad = sizes(offset)
    return turn_rad <= _WIDEST_TURN_RAD and shift_m <= _WIDEST_RANGE_SHARE * motion.range_m(belief)


class Alarms:
    """One wild measurement is an outlier. Several in a row, or a steady pull one way, are the filter's own fault."""

    def __init__(self) -> None:
        self.wild_in_a_row: Counter[str] = Counter()
        self._pulls: dict[str, Evidence] = {}

    def test(self, sensor: str, now: Evidence) -> Evidence | None:
        """The evidence for an alarm, if there is one."""
        if now.chi_square > WILD:
            self.wild_in_a_row[sensor] += 1
            return now if self.wild_in_a_row[sensor] >= _WILD_IN_A_ROW[sensor] else None
        self.wild_in_a_row[sensor] = 0
        pull = self._pulls[sensor] = now.after(self._pulls.get(sensor), _MEMORY)
        return pull if pull.chi_square > _PULL[sensor] else None


def _blamed(evidence: Evidence) -> tuple[float, float]:
    """Twice the shift and twice the turn. One that is not significant, while the other is, is zero."""
    offset, covariance = evidence.offset()
    moved, turned = (
        offset[part] @ inverse_of(covariance[part, part].copy()) @ offset[part] > _BLAMED
        for part in (slice(3), slice(3, 6))
    )
    shift, turn = sizes(2 * offset)
    return 0.0 if turned and not moved else shift, 0.0 if moved and not turned else turn


def _reopened(belief: Belief, *, moved: bool, turned: bool) -> dict[str, Array]:
    """What is added to the parameters that could have caused it."""
    added = {}
    for name, blamed in ((INERTIA, turned), (CENTRE_OF_MASS, moved), (ACCELEROMETER, moved)):
        if blamed and (known := belief.covariance_of(name)).any():
            room = np.trace(belief.layout.blocks[name].covariance) / np.trace(known)
            added[name] = (min(max(room, 1.0), _MOST_REOPENED) - 1) * known
    return added


def _sustained(speed_m_s: float, rate_rad_s: float, span_s: float) -> dict[str, Array]:
    """In case it is no impulse, but a force or a torque that has built up those rates over the span and will stay."""
    return {FORCE: (speed_m_s / span_s) ** 2 * np.eye(3), TORQUE: (rate_rad_s / span_s) ** 2 * np.eye(3)}


def _pushes(belief: Belief, speed_m_s: float, rate_rad_s: float, until_t: float) -> Disturbance:
    power = motion.isotropic(0.0, speed_m_s, 0.0, rate_rad_s) / _LASTS_S
    return Disturbance(until_t, belief.layout.diagonal_of({MOTION: power}))


def after_step(state: State, alarm: Evidence, predictor: Predictor) -> State:
    """Inflate the translation, the rotation or both by twice the offset.

    The manoeuvre may not be over, so the rates get as much again over the next seconds.
    """
    shift_m, turn_rad = _blamed(alarm)
    speed_m_s, rate_rad_s = shift_m / _BUILT_UP_S, turn_rad / _BUILT_UP_S
    added = _reopened(state.belief, moved=shift_m > 0, turned=turn_rad > 0)
    added |= _sustained(speed_m_s, rate_rad_s, 3 * _LASTS_S)
    added[MOTION] = motion.isotropic(shift_m, speed_m_s, turn_rad, rate_rad_s)
    return predictor.inflate(state, added, _pushes(state.belief, speed_m_s, rate_rad_s, state.t + _LASTS_S))


def before_burn(state: State, change: Evidence, alarm_t: float, predictor: Predictor) -> State:
    """At its onset: white accelerations that can give twice that change of the rates, until well after the alarm."""
    speed_m_s, rate_rad_s = _blamed(change)
    added = _reopened(state.belief, moved=speed_m_s > 0, turned=rate_rad_s > 0)
    added |= _sustained(speed_m_s, rate_rad_s, max(alarm_t - state.t, _LASTS_S))
    return predictor.inflate(state, added, _pushes(state.belief, speed_m_s, rate_rad_s, alarm_t + _LASTS_S))


@dataclass(eq=False)
class NullHypothesis:
    """That an alarm was false: the state from before it, coasting on. It is accepted if the sensor that raised the
    alarm comes to agree with it again."""

    state: State
    sensor: str
    alarm_t: float = -math.inf
    _pull: Evidence | None = None
    _frames: int = 0

    def is_open(self, t: float) -> bool:
        return t <= self.alarm_t + _NULL_KEPT_S

    def is_accepted(
        self, t: float, innovation: Innovation, measurement: PoseMeasurement, predictor: Predictor, ukf: Unscented
    ) -> bool:
        self.state = predictor.predict(self.state, t)
        now = evidence_of(ukf.again(self.state.belief, innovation), measurement)
        if now.chi_square > WILD:
            self._pull, self._frames = None, 0
            return False
        self._pull = now.after(self._pull, _MEMORY)
        self._frames += 1
        return self._frames >= _NULL_FRAMES and self._pull.chi_square < _NULL_ACCEPTED
