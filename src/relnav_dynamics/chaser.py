"""What the filter knows of its own craft: its orbit, attitude and thrust at any recent time."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta, timezone

import numpy as np

from relnav_dynamics.attitude_history import KEPT_SAMPLES, AttitudeHistory
from relnav_dynamics.orbit import DEFAULT_EPOCH, EARTH_RADIUS_M, Orbit, lvlh_axes
from relnav_dynamics.relative import fly_chaser
from relnav_geometry.rotations import Quad, Triple, exp, inverse, matrix, multiply, to_mrp, turn_into, unit
from relnav_io.arrays import Array
from relnav_io.errors import InputError

_HELD_WITHIN_RAD = 2e-3
"""A lever arm of centimetres moves by a tenth of a millimetre in such a turn."""
_NOISE_SIGMAS = 4.0
"""A change of attitude within this many sigmas of the fixes' own noise is not taken for a turn."""
_LONGEST_STEP_S = 10.0
"""Of the orbit's integration, and of the time that one sample of thrust can stand for."""
_RECENT_SAMPLES = 50
_FIRST_DATE_NS = 3 * 10**16
"""About 1971. An earlier stamp counts from a start-up."""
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


@dataclass(eq=False)
class ChaserRecord:
    """All that the chaser has been told, as a checkpoint holds it."""

    flown: tuple[float, Array] | None
    """A time and the inertial state then. None in free space."""
    fixes: AttitudeHistory = field(default_factory=AttitudeHistory)
    """Of the body in `lvlh`."""
    last_fix: tuple[float, Quad] | None = None
    """Its time, and the body's inertial attitude."""
    reckoned: AttitudeHistory = field(default_factory=AttitudeHistory)
    """The body's inertial attitude by dead reckoning: the gyro's rates, summed from the last fix."""
    reckoned_from_t: float | None = None
    """When that sum began. None once the gyro has had a gap."""
    gyro_bias_rad_s: Array = field(default_factory=lambda: np.zeros(3))
    """What is taken from each rate. It follows the estimate, so that the error of the reckoning stays small."""
    gyro_power: float = 0.0
    """The gyro's angle random walk, in square radians a second."""
    burns: list[tuple[float, float, Array]] = field(default_factory=list)
    """Each has its start, its end, and the acceleration in `lvlh` beside R_lvlh_body."""
    last_thrust_t: float | None = None
    attitude_covariance: Array = field(default_factory=lambda: np.zeros((3, 3)))
    R_lvlh_held: Array | None = None
    resting_m_s2: Array | None = None
    """What the accelerometer reads with the thrusters off, if they have a least impulse."""


class Chaser:
    """Until a fix arrives it flies the scenario's orbit, with its body axes along those of `lvlh`."""

    def __init__(self, orbit: Orbit | None, j2: bool) -> None:
        self.j2 = j2
        self.record = ChaserRecord((0.0, orbit.initial_state()) if orbit else None)
        self._last_frames = _NO_FRAMES
        self.is_teme = bool(orbit and orbit.tle)
        """Whether the inertial frame is that of a TLE, and not EME2000."""
        self._start = orbit.start if orbit else DEFAULT_EPOCH
        self.origin_ns = 0
        """The stamp of t = 0."""

    def moment(self, t: float) -> datetime:
        """Give that time in UTC: by the stamps if they are dates and odometry has come, and else by the scenario."""
        is_dated = self.record.last_fix and self.origin_ns > _FIRST_DATE_NS
        start = datetime.fromtimestamp(self.origin_ns / 1e9, timezone.utc) if is_dated else self._start
        return start + timedelta(seconds=t)

    def inertial_state(self, t: float) -> Array | None:
        """None in free space."""
        return self._flown_to(t) if self.record.flown else None

    def recent(self, t: float) -> ChaserRecord:
        """Give the part of the record that measurements from `t` on can need."""
        record, start = self.record, t - _LONGEST_STEP_S
        burns = [burn for burn in record.burns if burn[1] > start]
        return replace(record, fixes=record.fixes.since(start), reckoned=record.reckoned.since(start), burns=burns)

    @property
    def attitude_covariance(self) -> Array:
        """As the latest fix states it, about the axes of `lvlh`."""
        return self.record.attitude_covariance

    @property
    def orbit_radius_m(self) -> float:
        """Zero in free space."""
        return math.hypot(*self.record.flown[1][:3].tolist()) if self.record.flown else 0.0

    def add_fix(self, t: float, fix: Fix) -> None:
        record = self.record
        in_orbit = fix.state[:3] @ fix.state[:3] > EARTH_RADIUS_M**2
        if record.flown and not in_orbit:
            raise InputError("chaser/odometry: the position is inside the Earth; it must be inertial, in metres")
        if in_orbit:  # on a bench, the odometry's own frame stands for `lvlh`
            record.flown = (t, fix.state)
            self._last_frames = _NO_FRAMES
        R_inertial_lvlh = self._R_inertial_lvlh(t)
        if fix.attitude_covariance is not None:
            record.attitude_covariance = R_inertial_lvlh.T @ fix.attitude_covariance @ R_inertial_lvlh
        record.fixes.add(t, multiply(inverse(turn_into(R_inertial_lvlh)), fix.q_inertial_body))
        record.last_fix = (t, fix.q_inertial_body)

    def add_rate(self, t: float, rate_rad_s: Triple) -> tuple[Triple, float] | None:
        """Take a gyro's mean inertial rate since its last sample, in the body's axes.

        The dead reckoning starts again from each fix. When it does, this gives how far it had turned beyond that fix,
        and over what time: the gyro's drift.
        """
        record, drift = self.record, None
        if record.last_fix is None:
            return None
        fix_t, q_fix = record.last_fix
        last_t, q = record.reckoned.samples[-1][:2] if record.reckoned else (-math.inf, q_fix)

        def turned(start: Quad, duration_s: float) -> Quad:
            x, y, z = ((rate_rad_s - record.gyro_bias_rad_s) * duration_s).tolist()
            return unit(multiply(start, exp((x, y, z))))

        if not record.reckoned or not record.reckoned.is_timely(t):
            record.reckoned_from_t = None
        if last_t < fix_t <= t:
            if record.reckoned_from_t is not None and record.fixes.covers((record.reckoned_from_t + fix_t) / 2):
                drift = to_mrp(multiply(inverse(q_fix), turned(q, fix_t - last_t))), fix_t - record.reckoned_from_t
            record.reckoned_from_t = last_t = fix_t
            q = q_fix
        is_measured = not record.fixes.silence_s(t) or (record.reckoned and record.reckoned.is_timely(t))
        if is_measured and last_t > -math.inf:
            q = turned(q, t - last_t)
        elif record.reckoned:
            q = record.reckoned.at(t)
        record.reckoned.add(t, q)
        return drift

    def add_thrust(self, t: float, thrust: Thrust) -> None:
        record = self.record
        if record.last_thrust_t is not None and any(thrust.acceleration_m_s2):
            start = max(record.last_thrust_t, t - _LONGEST_STEP_S)
            R_lvlh_body = self.R_lvlh_body((start + t) / 2)
            record.burns.append((start, t, np.column_stack([R_lvlh_body @ thrust.acceleration_m_s2, R_lvlh_body])))
            if len(record.burns) > 2 * KEPT_SAMPLES:
                del record.burns[:KEPT_SAMPLES]
        record.last_thrust_t = t

    def silence_s(self, t: float) -> float:
        """Give the time for which a fix has been overdue at `t`. It is zero if none has ever come."""
        return self.record.fixes.silence_s(t)

    def unmeasured_s(self, t: float) -> float:
        """Give the part of that silence for which the gyro has been silent too."""
        silence_s = self.silence_s(t)
        return min(silence_s, self.record.reckoned.silence_s(t)) if self._is_reckoned(t) else silence_s

    def shared_covariance(self, period_s: float) -> Array:
        """Give the attitude's covariance for a sensor of that period.

        An error that n of its frames share, since they have one fix between them, counts as a white one of n times
        the variance.
        """
        fixes = self.record.fixes
        sharing = int(fixes.samples[-1][2] / period_s + 0.25) if fixes else 1
        return self.attitude_covariance * sharing if sharing > 1 else self.attitude_covariance

    def held(self, R_lvlh_body: Array) -> Array:
        """Give that attitude without its white noise: an earlier one stands for it until they are clearly apart."""
        record = self.record
        if R_lvlh_body is record.R_lvlh_held:
            return R_lvlh_body
        reach_rad2 = _HELD_WITHIN_RAD**2 + _NOISE_SIGMAS**2 * sum(self.attitude_covariance.diagonal().tolist())
        if record.R_lvlh_held is None or 3 - np.vdot(record.R_lvlh_held, R_lvlh_body) > reach_rad2:
            record.R_lvlh_held = R_lvlh_body
        return record.R_lvlh_held

    def R_lvlh_body(self, t: float) -> Array:
        return matrix(self._attitude(t)) if self.record.fixes else _ALIGNED

    def rate(self, t: float) -> Array:
        """Give the body's rate relative to `lvlh` and in its axes, over about a second around `t`.

        It is zero where nothing measures it, and where the fixes' own noise could explain the turn.
        """
        record = self.record
        if len(record.fixes.samples) < 2 or self.unmeasured_s(t):
            return np.zeros(3)
        source = record.reckoned if self._is_reckoned(t) else record.fixes
        end = min(t + 0.5, source.samples[-1][0])
        start = end - 1.0
        if self.unmeasured_s(start) or self.unmeasured_s(end):
            start, end = t - 0.01, t
        if self.unmeasured_s(start):
            return np.zeros(3)
        turn = np.array(to_mrp(multiply(self._attitude(end), inverse(self._attitude(start)))))
        is_noise = turn @ turn < _NOISE_SIGMAS**2 * 2 * self.attitude_covariance.diagonal().max()
        return np.zeros(3) if is_noise else turn / (end - start)

    def has_burnt_since(self, t: float) -> bool:
        return bool(self.record.burns) and self.record.burns[-1][1] > t

    def recent_thrust(self) -> Array | None:
        """Give the median of the last few samples that were not zero, in the body's axes."""
        samples = [terms[:, 0] @ terms[:, 1:] for *_, terms in self.record.burns[-_RECENT_SAMPLES:]]
        return np.median(samples, axis=0) if samples else None

    def thrust(self, start: float, end: float, biases_m_s2: Array) -> Array:
        """Give the mean acceleration from thrust in `lvlh`, for each row of the accelerometer's biases.

        A sample of exactly zero says that the thrusters are off, and has no bias.
        """
        start, end = (start, end) if start < end else (end, start)
        shares = []
        for begun, ended, terms in reversed(self.record.burns):
            if ended <= start:
                break
            if begun < end:
                shares.append(terms * ((min(end, ended) - max(start, begun)) / (end - start)))
        if not shares:
            return np.zeros(biases_m_s2.shape)
        mean = np.add.reduce(shares)
        return np.asarray(mean[:, 0] - biases_m_s2.dot(mean[:, 1:].T))

    def frames(self, start: float, end: float) -> Array:
        """Give `lvlh` at the start, middle and end of a step, as `relative.propagate` takes it."""
        if self.record.flown is None:
            return _FREE_SPACE
        if self._last_frames[:2] != (start, end):  # a tentative track takes the same step
            state, frames = fly_chaser(self._flown_to(start), end - start, self.j2)
            self.record.flown = (end, state)
            self._last_frames = (start, end, frames)
        return self._last_frames[2]

    @contextmanager
    def looking_ahead(self) -> Iterator[None]:
        """Within this, flying on leaves no trace, not even of rounding."""
        kept = self.record.flown, self._last_frames
        try:
            yield
        finally:
            self.record.flown, self._last_frames = kept

    @contextmanager
    def planning(self, burns: Iterable[tuple[float, float, Array]]) -> Iterator[None]:
        """Within this it also flies those burns. Each is a start, an end and an acceleration in `lvlh`."""
        kept = self.record.burns
        unbiased = [(start, end, np.column_stack([thrust, np.zeros((3, 3))])) for start, end, thrust in burns]
        self.record.burns = sorted([*kept, *unbiased], key=lambda burn: burn[1])
        try:
            yield
        finally:
            self.record.burns = kept

    def _flown_to(self, t: float) -> Array:
        assert self.record.flown is not None
        flown_t, state = self.record.flown
        steps = math.ceil(abs(t - flown_t) / _LONGEST_STEP_S)
        for _ in range(steps):
            state, _ = fly_chaser(state, (t - flown_t) / steps, self.j2)
        return state

    def _R_inertial_lvlh(self, t: float) -> Array:
        return np.asarray(lvlh_axes(self._flown_to(t)[None])[0]) if self.record.flown else _ALIGNED

    def _is_reckoned(self, t: float) -> bool:
        """Whether the gyro has spoken since the last fix, and no later fix is near enough to interpolate to."""
        fixes, reckoned = self.record.fixes, self.record.reckoned
        if not reckoned or fixes.covers(t):
            return False
        return reckoned.last_t(t) > fixes.last_t(t) or reckoned.covers(t)

    def _attitude(self, t: float) -> Quad:
        if self._is_reckoned(t):
            return multiply(inverse(turn_into(self._R_inertial_lvlh(t))), self.record.reckoned.at(t))
        return self.record.fixes.at(t)
