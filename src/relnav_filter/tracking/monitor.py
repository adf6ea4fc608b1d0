"""What becomes of a measurement that disagrees with the track: it is left out, or the likeliest hypothesis is taken."""

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from scipy.special import chdtri

from relnav_filter.core.likelihood import Score
from relnav_filter.core.predictor import State
from relnav_filter.sensors.base import Sensor
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_filter.tracking import hypotheses
from relnav_filter.tracking.gating import Gate, is_outlier
from relnav_filter.tracking.health import Health
from relnav_filter.tracking.history import Entry, Explanation, History
from relnav_filter.tracking.hypotheses import LOOSE_S, Offset
from relnav_filter.tracking.integrity import frozen
from relnav_filter.tracking.integrity.checks import Checks
from relnav_filter.tracking.integrity.departure import LEAST_SHARE
from relnav_filter.tracking.revision import revised
from relnav_io.arrays import Array

if TYPE_CHECKING:
    from relnav_filter.tracking.track import Track

_FALLBACK_KEPT_S, _FALLBACK_FITS, _FALLBACK_ACCEPTED = 100.0, 10, float(chdtri(6, 3e-4))
"""How long the state from before an alarm is kept, how many measurements in a row must fit it to show that the alarm
was false, and the bound on their summed score. The count outlasts a detector's runs of mistakes."""


@dataclass(eq=False)
class Findings:
    """What the monitor has concluded so far."""

    health: dict[str, Health]
    born_t: float
    confirmed_t: float = -math.inf
    widenings: int = 0
    widened_t: float = -math.inf
    widened_for: str = ""
    """The name of the last hypothesis that was taken."""


@dataclass(eq=False)
class _Fallback:
    """The hypothesis that an alarm was false: the state from before it, coasting on."""

    state: State
    sensor: Sensor
    until_t: float
    gate: Gate = field(default_factory=Gate)


class Monitor:
    def __init__(self, track: "Track") -> None:
        self._track = track
        self._design = design = track.design
        self.findings = Findings({name: Health() for name in design.sensors}, track.state.t)
        self.history = History(design.predictor, design.ukf)
        self._fallback: _Fallback | None = None
        self.checks = Checks(track, self)

    def judge(self, sensor: Sensor, entry: Entry, *, may_alarm: bool) -> State | None:
        """Give the state to fuse a measurement into, or None to leave it out."""
        settings, t = self._design.settings, entry.state.t
        if not settings.recover:
            return None if settings.gate and is_outlier(entry.score) else entry.state
        health = self.findings.health[sensor.name]
        self.checks.separate(sensor, entry)
        outliers = health.gate.outliers
        alarm = health.gate.alarm(entry.score, sensor)
        if outliers and not health.gate.outliers:
            self.history.dismiss(sensor.name, outliers)
        if health.condition == "excluded" and not self.checks.has_recovered(sensor, entry):
            return None
        self.history.add(entry)
        if (
            alarm
            and may_alarm
            and self.checks.has_frozen(sensor, t, frozen.pose_seen(entry.state.belief[MOTION], entry.score))
        ):
            return None
        if alarm and may_alarm and (believed := self._explain(sensor, entry, alarm)):
            return believed
        if health.gate.outliers:
            return None
        if not alarm and self.others(sensor, t):
            health.agreed_t = t
            self.checks.confirm(sensor, health)
        return self._fall_back(sensor, entry) or entry.state

    def is_excluded(self, sensor: Sensor) -> bool:
        return self.findings.health[sensor.name].condition == "excluded"

    def blame(self, sensor: Sensor, t: float, offset: Array) -> Health:
        health = self.findings.health[sensor.name]
        others = " and ".join(each.title for each in self.others(sensor, t)) or "the track"
        health.blame(t, offset, sensor.title, others)
        return health

    def others(self, sensor: Sensor, t: float) -> list[Sensor]:
        """Give the other sensors that hold the track."""
        return [each for each in self._track.holding(t) if each is not sensor]

    def _explain(self, sensor: Sensor, entry: Entry, alarm: Score) -> State | None:
        """Take the likeliest hypothesis, if it can explain the alarm. Give the state that it leads to."""
        t = entry.state.t
        is_loose = bool(self.others(sensor, t)) and any(each.is_loose(t) for each in self.findings.health.values())
        own = next(each for each in self._design.hypotheses if each.sensor == sensor.name)
        explanation = self.history.likeliest([own] if is_loose else [*hypotheses.MANOEUVRES, own])
        if explanation.hypothesis is own:
            believed = self._after_knock(sensor, own, entry, alarm, is_loose=is_loose)
        else:
            believed = self._after_manoeuvre(explanation, entry, alarm)
            if believed:
                onset_t = self.history.entries[explanation.onset].state.t
                self.checks.begin_probation(explanation.hypothesis.name, sensor, onset_t, entry.state)
        if believed is None:
            return None
        findings = self.findings
        findings.widenings += 1
        findings.widened_t = t
        findings.widened_for = explanation.hypothesis.name
        for health in findings.health.values():
            health.gate = Gate()
        self.history.entries.clear()
        if not self._fallback or t > self._fallback.until_t:
            self._fallback = _Fallback(entry.state, sensor, t + _FALLBACK_KEPT_S)
        return believed

    def _after_manoeuvre(self, explanation: Explanation, entry: Entry, alarm: Score) -> State | None:
        """A ramp has an onset, from which the filter is run again. So the smoother has a burn at its true time."""
        hypothesis, state, smoothing = explanation.hypothesis, entry.state, self._design.predictor.smoothing
        if not hypothesis.allows(offset := alarm.offset(), state.belief):
            return None
        if not hypothesis.is_ramp:
            inflation = hypotheses.after_manoeuvre(hypothesis, offset, state.t, state.t)
            return revised(state, inflation, smoothing=smoothing)
        start = self.history.entries[explanation.onset].state
        inflation = hypotheses.after_manoeuvre(hypothesis, explanation.size, start.t, state.t)
        return self.history.replayed(explanation.onset, revised(start, inflation, smoothing=smoothing))

    def _after_knock(
        self, sensor: Sensor, hypothesis: Offset, entry: Entry, alarm: Score, *, is_loose: bool
    ) -> State | None:
        """The sensor is disputed at once. If that lasts, the calibration is opened, or else the sensor is excluded.

        The datum has no calibration to open. If it jumps away from another sensor that still fits, it is excluded.
        """
        state, t, design = entry.state, entry.state.t, self._design
        # The summed score lags a step, so take the larger of the two offsets.
        offset = max(alarm.offset(), entry.score.offset(), key=lambda each: motion.sizes(each)[0])
        health = self.blame(sensor, t, offset)
        health.has_drifted |= health.alarms == 1 and not health.gate.outliers
        if not (is_loose or health.alarms >= sensor.alarms_for_recalibration):
            return None
        was_steady = t - health.agreed_t < LOOSE_S < t - self.findings.widened_t and not (
            is_loose or health.has_drifted
        )
        shift_m, turn_rad = motion.sizes(offset)
        is_large = max(shift_m / motion.range_m(state.belief), turn_rad) > LEAST_SHARE
        has_jumped = sensor is design.datum and was_steady and is_large and bool(self.others(sensor, t))
        if has_jumped or not hypothesis.allows(offset, state.belief):
            health.on("failed")
            return None
        inflation = hypotheses.after_knock(hypothesis, offset, state.belief, t, list(design.sensors.values()))
        if inflation is None:
            return None
        health.recalibrate(t)
        return revised(state, inflation, smoothing=design.predictor.smoothing)

    def _fall_back(self, sensor: Sensor, entry: Entry) -> State | None:
        """Give the state from before the last alarm, if the sensor that raised it has come to agree with that again."""
        fallback, design = self._fallback, self._design
        if not fallback or fallback.sensor is not sensor or entry.state.t > fallback.until_t:
            return None
        fallback.state = design.predictor.predict(fallback.state, entry.state.t)
        gate = fallback.gate
        gate.alarm(entry.observation.score(design.ukf.again(fallback.state.belief, entry.innovation)), sensor)
        if gate.outliers:
            fallback.gate = Gate()
        if not gate.summed or gate.passed < _FALLBACK_FITS or gate.summed.chi_square >= _FALLBACK_ACCEPTED:
            return None
        self._fallback = None
        self.history.entries.clear()
        self.checks.clear(fallback.state)
        return fallback.state
