"""What the filter knows of its own craft: its orbit, attitude and thrust at any recent time."""

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from relnav_dynamics.orbit import EARTH_RADIUS_M, Orbit, lvlh_axes
from relnav_dynamics.relative import fly_chaser
from relnav_geometry.rotations import Quad, Triple, from_mrp, inverse, matrix, multiply, to_mrp, turn_into
from relnav_io.arrays import Array
from relnav_io.errors import InputError

_HELD_WITHIN_RAD, _HELD_WITHIN_SIGMAS = 2e-3, 4.0
_KEPT = 4096
_LONGEST_STEP_S = 10.0
_FIRST_PERIOD_S = _RATE_OVER_S = 1.0
_NOISE_SIGMAS = 4.0
_BRIDGED_PERIODS = 2.5
_AFTER_ANY = (math.inf,)
_FREE_SPACE = np.zeros((3, 7))
_NO_FRAMES = (math.inf, math.inf, _FREE_SPACE)
_ALIGNED = np.eye(3)


@dataclass(frozen=True, eq=False)
class Fix:
    """The chaser's own navigation solution."""

    state: Array
    """Inertial position and velocity."""
    q_inertial_body: Quad
    attitude_covariance: Array | None = None
    """3 x 3, of a turn about the inertial axes. None where the source states none."""


@dataclass(frozen=True)
class Thrust:
    """The mean acceleration from thrust since the last sample, in the body frame."""

    acceleration_m_s2: Triple


class Chaser:
    """Until a fix arrives it flies the scenario's orbit, with its body axes along those of `lvlh`."""

    def __init__(self, orbit: Orbit | None, j2: bool) -> None:
        self._held: Array | None = None
        self._j2 = j2
        self._flown = (0.0, orbit.initial_state()) if orbit else None
        self._last_frames = _NO_FRAMES
        self._attitudes: deque[tuple[float, Quad, float]] = deque(maxlen=_KEPT)
        """Each with the period that the fixes had by then."""
        self._burns: deque[tuple[float, float, Array]] = deque(maxlen=_KEPT)
        self._last_thrust_t: float | None = None
        self.attitude_covariance = np.zeros((3, 3))
        """As the latest fix states it, about the axes of `lvlh`."""

    def add_fix(self, t: float, fix: Fix) -> None:
        in_orbit = fix.state[:3] @ fix.state[:3] > EARTH_RADIUS_M**2
        if self._flown and not in_orbit:
            raise InputError("chaser/odometry: the position is inside the Earth; it must be inertial, in metres")
        if in_orbit:  # on a bench, the odometry's own frame stands for `lvlh`
            self._flown, self._last_frames = (t, fix.state), _NO_FRAMES
        R_inertial_lvlh = lvlh_axes(fix.state[None])[0] if self._flown else _ALIGNED
        if fix.attitude_covariance is not None:
            self.attitude_covariance = R_inertial_lvlh.T @ fix.attitude_covariance @ R_inertial_lvlh
        period_s = _FIRST_PERIOD_S
        if self._attitudes:  # one long silence must not pass for a slow source, nor one early fix for a fast one
            last_t, _, period_s = self._attitudes[-1]
            period_s = t - last_t if len(self._attitudes) == 1 else min(max(t - last_t, period_s / 2), 1.5 * period_s)
        self._attitudes.append((t, multiply(inverse(turn_into(R_inertial_lvlh)), fix.q_inertial_body), period_s))

    def add_thrust(self, t: float, thrust: Thrust) -> None:
        if self._last_thrust_t is not None and any(thrust.acceleration_m_s2):
            start = max(self._last_thrust_t, t - _LONGEST_STEP_S)
            R_lvlh_body = self.R_lvlh_body((start + t) / 2)
            self._burns.append((start, t, np.column_stack([R_lvlh_body @ thrust.acceleration_m_s2, R_lvlh_body])))
        self._last_thrust_t = t

    def silence_s(self, t: float) -> float:
        """For how long a fix has been overdue at `t`. Zero if none has ever come."""
        earlier = bisect_left(self._attitudes, (t, _AFTER_ANY)) - 1
        if earlier < 0 or self._is_bridged(earlier):
            return 0.0
        last_t, _, period_s = self._attitudes[earlier]
        return max(t - last_t - period_s - 1e-6, 0.0)

    def shared_covariance(self, period_s: float) -> Array:
        """Of the attitude, for a sensor of that period. An error that n of its frames share, since they have one fix
        between them, counts as a white one of n times the variance."""
        sharing = int(self._attitudes[-1][2] / period_s + 0.25) if self._attitudes else 1
        return self.attitude_covariance * sharing if sharing > 1 else self.attitude_covariance

    def held(self, R_lvlh_body: Array) -> Array:
        """That attitude without its white noise: an earlier one stands for it until they are clearly apart."""
        if R_lvlh_body is self._held:
            return R_lvlh_body
        reach_rad2 = _HELD_WITHIN_RAD**2 + _HELD_WITHIN_SIGMAS**2 * sum(self.attitude_covariance.diagonal().tolist())
        if self._held is None or 3 - np.vdot(self._held, R_lvlh_body) > reach_rad2:
            self._held = R_lvlh_body
        return self._held

    def R_lvlh_body(self, t: float) -> Array:
        return matrix(self._attitude(t)) if self._attitudes else _ALIGNED

    def rate(self, t: float) -> Array:
        """Relative to `lvlh` and in its axes, over about a second around `t`.

        Zero in a silence, and where the fixes' own noise could explain the turn.
        """
        if len(self._attitudes) < 2 or self.silence_s(t):
            return np.zeros(3)
        end = min(t + _RATE_OVER_S / 2, self._attitudes[-1][0])
        start = end - _RATE_OVER_S
        if self.silence_s(start) or self.silence_s(end):
            start, end = t - _RATE_OVER_S / 100, t
        if self.silence_s(start):
            return np.zeros(3)
        turn = np.array(to_mrp(multiply(self._attitude(end), inverse(self._attitude(start)))))
        is_noise = turn @ turn < _NOISE_SIGMAS**2 * 2 * self.attitude_covariance.diagonal().max()
        return np.zeros(3) if is_noise else turn / (end - start)

    def has_burnt_since(self, t: float) -> bool:
        return bool(self._burns) and self._burns[-1][1] > t

    def thrust(self, start: float, end: float, biases_m_s2: Array) -> Array:
        """The mean acceleration from thrust in `lvlh`, for each row of the accelerometer's biases.

        A sample of exactly zero says that the thrusters are off, and has no bias.
        """
        start, end = (start, end) if start < end else (end, start)
        shares = []
        for begun, ended, terms in reversed(self._burns):
            if ended <= start:
                break
            if begun < end:
                shares.append(terms * ((min(end, ended) - max(start, begun)) / (end - start)))
        if not shares:
            return np.zeros(biases_m_s2.shape)
        mean = np.add.reduce(shares)
        return np.asarray(mean[:, 0] - biases_m_s2.dot(mean[:, 1:].T))

    def frames(self, start: float, end: float) -> Array:
        """`lvlh` at the start, middle and end of a step, as `relative.propagate` takes it."""
        if self._flown is None:
            return _FREE_SPACE
        if self._last_frames[:2] == (start, end):  # a candidate track takes the same step
            return self._last_frames[2]
        t, state = self._flown
        steps = math.ceil(abs(start - t) / _LONGEST_STEP_S)
        for _ in range(steps):
            state, _ = fly_chaser(state, (start - t) / steps, self._j2)
        state, frames = fly_chaser(state, end - start, self._j2)
        self._flown, self._last_frames = (end, state), (start, end, frames)
        return frames

    @contextmanager
    def looking_ahead(self) -> Iterator[None]:
        """Within this, flying on leaves no trace, not even of rounding."""
        kept = self._flown, self._last_frames
        try:
            yield
        finally:
            self._flown, self._last_frames = kept

    def _is_bridged(self, index: int) -> bool:
        """Whether the next fix came soon enough after that one to interpolate between them."""
        if index + 1 >= len(self._attitudes):
            return False
        t, _, period_s = self._attitudes[index]
        return index == 0 or self._attitudes[index + 1][0] - t <= _BRIDGED_PERIODS * period_s

    def _attitude(self, t: float) -> Quad:
        """Interpolated between fixes. Before a silence it is carried on for one more period, and then held."""
        earlier = bisect_left(self._attitudes, (t, _AFTER_ANY)) - 1
        t0, q0, period_s = self._attitudes[max(earlier, 0)]
        if t <= t0:
            return q0
        if self._is_bridged(earlier):
            t1, q1, _ = self._attitudes[earlier + 1]
        elif earlier and self._is_bridged(earlier - 1):
            t1, q1, _ = self._attitudes[earlier - 1]
            t = min(t, t0 + period_s)
        else:
            return q0
        share = (t - t0) / (t1 - t0)
        x, y, z = to_mrp(multiply(q1, inverse(q0)))
        return multiply(from_mrp((share * x, share * y, share * z)), q0)
