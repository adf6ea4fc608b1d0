"""Fault detection and exclusion for one track: what no free body and no sound rig could do is a fault.

The tests are on poses, so they hold for any sensor. `Monitor` calls them as it gates and explains each measurement.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from relnav_filter.core.predictor import State
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.extrinsics import FarTest
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_filter.tracking.gating import Gate
from relnav_filter.tracking.health import Health
from relnav_filter.tracking.history import Entry
from relnav_filter.tracking.hypotheses import JUMP
from relnav_filter.tracking.integrity import bounds, frozen, protection
from relnav_filter.tracking.integrity.departure import LONGEST_GAP_S, Departure
from relnav_filter.tracking.integrity.probation import Probation
from relnav_filter.tracking.integrity.protection import Solution
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array

if TYPE_CHECKING:
    from relnav_filter.tracking.monitor import Monitor
    from relnav_filter.tracking.track import Track

_FITS_TO_RECOVER = 3
"""The readings in a row that must fit before an excluded sensor is taken back. One can fit by chance."""
_OUTLIERS_TO_WARN = 2
"""A single outlier may be the detector's mistake, so it gives no warning."""
_BOUNDS_PERIOD_S = 2.5
"""The time between two tests of the calibrations' bounds, which is within the time to alert."""
_SETTLED_S = 15.0
"""A younger track may itself be wrong, so a sensor that disagrees with it is not blamed."""
_CONFIRMED_S = 10.0
"""A track that slow or far sensors took long to confirm is old and yet rests on few readings. Its first corrections
are no jump."""
_SHOWN_SIGMAS = 5.0
"""A track can show that an offset has gone only if that offset is this many of its own sigmas."""


class Checks:
    def __init__(self, track: "Track", monitor: "Monitor") -> None:
        self._track = track
        self._design = track.design
        self._monitor = monitor
        self._probation: Probation | None = None

    @property
    def _health(self) -> dict[str, Health]:
        return self._monitor.findings.health

    def review(self, state: State, sensor: Sensor, entry: Entry) -> None:
        """Test the state after that sensor's update for what is physically impossible."""
        if self._track.is_confirmed and self._design.settings.recover:
            self._design.common.audit(state)
            self._review_manoeuvre(state)
            self._review_calibration(state, sensor, entry)

    def _review_calibration(self, state: State, sensor: Sensor, entry: Entry) -> None:
        """A sensor whose calibration has left its physical bounds loses that calibration, and is excluded."""
        health, design = self._health[sensor.name], self._design
        if state.t - health.bounded_t < _BOUNDS_PERIOD_S:
            return
        health.bounded_t = state.t
        for block in bounds.past_bounds(design.bounded[sensor.name], state.belief):
            absorbed = protection.own_solution(sensor, entry, design.ukf).separation(state.t, state.belief[MOTION])
            health.refute(state.t, absorbed, f"{sensor.title}'s calibration is outside its physical bounds")
            for restart in bounds.forgotten(block):
                self._track.revise(restart)

    def _review_manoeuvre(self, state: State) -> None:
        """Follow it through its probation. What no free body could do is then laid on the common source."""
        probation = self._probation
        if not probation or not (departure := probation.follow(state, self._design.predictor)):
            return
        self._probation = None
        sensor, is_confirmed = probation.sensor, bool(self._monitor.others(probation.sensor, state.t))
        if state.t - probation.agreed_t > 2 * LONGEST_GAP_S:
            return
        if not (departure.is_jump or (departure.is_violent and not is_confirmed)):
            return
        common = self._design.common
        suspects = common.title if is_confirmed else f"{sensor.title} and {common.title}"
        drift = np.zeros(6) if departure.is_jump else departure.drift
        scale = np.repeat([1 / motion.range_m(state.belief), 1.0], 3)
        self._health[(common if is_confirmed else sensor).name].jump(
            state.t, probation.jump(scale), drift, suspects, scale
        )

    def confirm(self, sensor: Sensor, health: Health) -> None:
        """A change of spin that one sensor saw is real once another fits it too."""
        if health.agreements is not None:
            belief, blocks = self._track.state.belief, self._design.bounded[sensor.name]
            health.agree(health.agreed_t, is_as_stated=not any(any(FarTest(block)(belief)) for block in blocks))
        if sensor.mode and health.gate.passed >= _FITS_TO_RECOVER:
            for other in self._health.values():
                if other is not health and other.drift.any():
                    other.on("cleared")

    def begin_probation(self, name: str, sensor: Sensor, onset_t: float, before: State) -> None:
        """A hypothesis of a manoeuvre has been taken, after an alarm from that sensor."""
        if not self._probation and (agreed_t := self._last_agreed_t(sensor, before.t)) is not None:
            self._probation = Probation(name, sensor, min(agreed_t, onset_t), before.t, before)

    def clear(self, before: State) -> None:
        """The readings fit the state from before the last alarm again."""
        self._probation = None
        for health in self._health.values():
            if health.condition != "unresolved" or _can_show(before, health.offset):
                health.on("cleared")

    def has_frozen(self, sensor: Sensor, t: float, seen: Pose) -> bool:
        """Test a pose in `lvlh` that the sensor sees and the track does not. A sensor that has frozen is excluded."""
        health, chaser = self._health[sensor.name], self._design.chaser
        if health.last_seen is None or not sensor.mode or self._design.settings.motion != "tumbling":
            return False
        last, predicted = health.frozen_at, None
        if last is None:
            then, predicted_then, score = health.last_seen
            last = frozen.in_body(frozen.pose_seen(predicted_then, score), chaser, then)
            if self._track.is_lost:
                return False
            predicted = frozen.in_body(frozen.pose_of(self._track.mean_at(t)[MOTION][0]), chaser, t)
        if not frozen.is_frozen(frozen.in_body(seen, chaser, t), last, predicted, sensor.symmetry):
            return False
        health.freeze(t, last, sensor.title)
        self._monitor.history.dismiss(sensor.name, health.gate.outliers)
        return True

    def has_recovered(self, sensor: Sensor, entry: Entry) -> bool:
        """It must fit several times in a row, and not just because the tumble has come round to what it froze on."""
        health, t = self._health[sensor.name], entry.state.t
        if health.gate.passed < _FITS_TO_RECOVER or self.has_frozen(
            sensor, t, frozen.pose_seen(entry.state.belief[MOTION], entry.score)
        ):
            return False
        if sensor.activity.is_recent(health.blamed_t, t):
            return False
        health.on("recovered" if _can_show(entry.state, health.offset) else "followed")
        health.gate = Gate()
        return True

    def refuses(self, found: State, sensor: Sensor) -> bool:
        """Test a new track from the only sensor in use. If no free body could have got there, it is excluded."""
        health, t = self._health[sensor.name], found.t
        if self.is_offset(sensor):
            return True
        if (agreed_t := self._last_agreed_t(sensor, t)) is None or health.condition == "unresolved":
            return False
        departure = Departure.of(found.belief, self._track.at(t).belief, t - agreed_t)
        if not (departure.is_jump or (departure.is_violent and t - agreed_t < LONGEST_GAP_S / 2)):
            return False
        self._monitor.blame(sensor, t, departure.offset).on("failed")
        return True

    def bequeath(self, heir: "Monitor", sensor: Sensor) -> None:
        """Pass on the faults that stand to a new track, which that sensor has started."""
        if self._probation:
            heir.checks._probation = replace(self._probation, alarm_t=heir.findings.born_t, readings=0)
        for name, health in self._health.items():
            if name == sensor.name and self.is_offset(sensor):
                health.on("followed")
            if health.condition == "unresolved" or (health.frozen_at and name != sensor.name):
                heir.findings.health[name] = replace(health, gate=Gate(), solution=None)

    def is_offset(self, sensor: Sensor) -> bool:
        """Whether it is excluded for seeing the target elsewhere. It then starts no track while this one lasts."""
        return self._monitor.is_excluded(sensor) and bool(self._health[sensor.name].offset.any())

    def has_agreed(self, sensor: Sensor) -> bool:
        """Whether that sensor has fitted the track beside another, after the track had settled."""
        return self._health[sensor.name].agreed_t - self._monitor.findings.born_t >= _SETTLED_S

    def is_unchecked(self, sensor: Sensor, t: float) -> bool:
        """Whether the track follows that sensor, and no other that sees the pose."""
        health = self._health[sensor.name]
        is_followed = self._track.is_confirmed and not health.gate.outliers and health.condition != "excluded"
        return is_followed and not any(other.mode for other in self._monitor.others(sensor, t))

    def _last_agreed_t(self, sensor: Sensor, t: float) -> float | None:
        """Give when the sensor last fitted the track, if the laws of motion can say where the target has been since."""
        last_seen = self._health[sensor.name].last_seen
        if not (last_seen and sensor.mode) or self._design.settings.motion != "tumbling":
            return None
        then = last_seen[0]
        findings = self._monitor.findings
        is_settled = then - findings.born_t >= _SETTLED_S and then - findings.confirmed_t >= _CONFIRMED_S
        return then if is_settled and t - then <= LONGEST_GAP_S else None

    def warnings(self, t: float) -> list[str]:
        if self._is_quiet:
            return []
        warnings = [health.dispute for health in self._disputes(t)]
        if sum(gate.outliers for gate in self._failing(t)) >= _OUTLIERS_TO_WARN and not warnings:
            warnings.append("the readings miss the prediction")
        return [*warnings, self._probation.warning] if self._probation else warnings

    def doubts(self, state: State) -> list[Array]:
        """Give each offset of the pose that the track may have, beyond its own covariance.

        While a calibration is open, the track may be anywhere between the sensors.
        """
        if self._is_quiet:
            return []
        t, disputes = state.t, self._disputes(state.t)
        doubts = [health.doubt(t) for health in disputes]
        missed = (gate.failed.offset() for gate in self._failing(t) if gate.failed)
        doubts += [offset for offset in missed if JUMP.allows(offset, state.belief)]
        if any(health.opened_t < math.inf and health.condition != "excluded" for health in disputes):
            doubts += [solution.separation(t, state.belief[MOTION]) for solution in self.solutions(t)]
        return [*doubts, self._probation.doubt] if self._probation else doubts

    @property
    def _is_quiet(self) -> bool:
        """Whether nothing is in doubt, as at nearly every estimate."""
        for health in self._health.values():
            if health.condition != "consistent" or health.gate.outliers:
                return False
        return not self._probation

    def _failing(self, t: float) -> list[Gate]:
        """Give the gates of the sensors in use, if each has just left a reading out. A manoeuvre may have begun."""
        gates = [self._health[sensor.name].gate for sensor in self._in_use(t)]
        return gates if all(gate.outliers for gate in gates) else []

    def _disputes(self, t: float) -> list[Health]:
        return [health for health in self._health.values() if health.at(t) != "consistent"]

    def solutions(self, t: float) -> list[Solution]:
        """Give the latest pose that each sensor in use has given by itself."""
        health = self._health
        return [solution for sensor in self._in_use(t) if (solution := health[sensor.name].solution)]

    def _in_use(self, t: float) -> list[Sensor]:
        """Give the sensors that see the whole pose, have given a measurement lately, and are not excluded."""
        health = self._health
        return [
            sensor
            for name, sensor in self._design.sensors.items()
            if sensor.mode
            and health[name].condition != "excluded"
            and sensor.activity.is_recent(health[name].observed_t, t)
        ]

    def separate(self, sensor: Sensor, entry: Entry) -> None:
        """Renew the sensor's own solution. That is needed only beside another sensor."""
        health, t = self._health[sensor.name], entry.state.t
        health.observed_t = t
        in_use = self._in_use(t)
        if sensor not in in_use or len(in_use) < 2:
            health.solution = None
        elif not health.solution or t - health.solution.t >= protection.PERIOD_S:
            health.solution = protection.own_solution(sensor, entry, self._design.ukf)


def _can_show(state: State, offset: Array) -> bool:
    """Whether readings that fit that state show that the offset has gone. A wide state would take them with it."""
    sigmas = np.sqrt(state.belief.covariance_of(MOTION).diagonal()[motion.POSE].reshape(2, 3).max(axis=1))
    return bool(not offset.any() or (_SHOWN_SIGMAS * sigmas < motion.sizes(offset)).any())
