"""The navigation step: readings go in, in order of time, and an estimate comes out whenever one is asked for."""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import Any

import numpy as np

from relnav_dynamics.setup import Setup
from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import State
from relnav_filter.core.ukf import NumericalError
from relnav_filter.design import Design
from relnav_filter.estimate import Estimate
from relnav_filter.frames import body_frames
from relnav_filter.output import Output
from relnav_filter.safety import margins
from relnav_filter.sensors.base import Sensor
from relnav_filter.settings import FilterSettings
from relnav_filter.states import motion
from relnav_filter.tracking import modes
from relnav_filter.tracking.health import Health
from relnav_filter.tracking.hypotheses import JUMP, covering
from relnav_filter.tracking.initiation.first_state import stated_state
from relnav_filter.tracking.initiation.initiator import Initiator, pose_offset
from relnav_filter.tracking.integrity import protection
from relnav_filter.tracking.point.tracker import PointTracker
from relnav_filter.tracking.track import Track
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError, check_limit


@dataclass(eq=False)
class Progress:
    """What the filter has been through, besides its track."""

    started_t: float | None = None
    newest_t: float = -math.inf
    """Of the readings of the target."""
    fused_t: float = 0.0
    """When a sensor that sustains a mode was last fused."""
    reacquired_t: float = -math.inf
    uses_prior: bool = True
    counts: dict[str, int] = field(
        default_factory=lambda: dict.fromkeys(("widenings", "acquisitions", "repairs", "dropped"), 0)
    )


class Filter:
    def __init__(
        self,
        settings: FilterSettings,
        target: Target,
        setup: Setup,
        *,
        smoothing: bool = False,
        sensors: Sequence[Sensor] = (),
    ) -> None:
        """`sensors` are plug-ins, besides the scenario's own."""
        self.design = design = Design(settings, target, setup, sensors, smoothing=smoothing)
        self.sensors = design.sensors
        self.chaser = design.chaser
        found = next((sensor.keep_out for sensor in design.sensors.values() if sensor.keep_out), None)
        self.safety = margins.Safety(target, setup.chaser.radius_m, found)
        self.progress = Progress()
        self.output = Output(settings, design.symmetry, np.array([0.0, 0.0, 0.0, 1.0]))
        self.track: Track | None = None
        self.state: State | None = None
        """Behind the latest estimate."""
        self.published: Estimate | None = None
        self.point = PointTracker(design)
        """The track without an attitude. It runs only while no sensor holds a pose."""
        self._initiator = Initiator(design, self.point)
        self._sensors = list(design.sensors.values())
        self._frames = body_frames(target)
        self._symmetry = str(design.symmetry or "none")

    @property
    def counts(self) -> dict[str, int]:
        return self.progress.counts

    def add(self, name: str, t: float, reading: Any) -> None:
        """Use a sensor's reading for the pose, and while there is none, for the translation. `t` is its stamp."""
        sensor, glimpses = self.sensors[name], []
        if not self._admit(sensor, t, reading):
            return
        if sensor.point_view:
            glimpses = sensor.point_view.look(t, reading, self._range_m, is_needed=not self._is_pose_held(t))
        self._add_for_pose(sensor, t, reading)
        if self._is_pose_held(t):
            self.point.begin(None)
        elif glimpses and not sensor.refutation:
            if track := self._live_track:
                self.point.take_over(track.latest)
            self.point.add(sensor, glimpses)

    def _add_for_pose(self, sensor: Sensor, t: float, reading: Any) -> None:
        """Fuse a reading into the track, or else offer it to the search for a new one."""
        progress = self.progress
        reading = sensor.receive(t, reading)
        self.take_up_target(sensor)
        if sensor.refutation:
            self._shut_out(sensor, t)
        if sensor.refutation or reading is None:
            return
        try:
            self._initiator.assist(sensor, t, reading)
        except NumericalError:
            self._repair_search()
        track = self._live_track
        try:
            is_fused = track is not None and track.fuse(sensor, t, reading)
        except NumericalError:  # the track keeps its last good state
            progress.counts["repairs"] += 1
            is_fused = False
        can_propose = sensor.can_propose(reading)
        if sensor.mode and (is_fused or (can_propose and self._acquire(sensor, t, reading))):
            assert self.track is not None
            progress.fused_t = max(progress.fused_t, self.track.fused_t[sensor.name])
            if can_propose:
                self._initiator.reset(sensor)

    def estimate(self, t: float) -> Estimate:
        self._start(t)
        self.state = self._predict(t)
        self.published = estimate = self._described(t)
        estimate.figures.update(self.safety.figures(estimate, self.chaser.orbit_radius_m))
        return estimate

    def predict(self, t: float) -> Estimate:
        """Give an estimate for a time after the latest one. The filter does not move, and nothing later changes."""
        return self._assessed(self.forecast([t])[0])

    def forecast(self, times: Sequence[float]) -> list[Estimate]:
        """Give such estimates for rising times, in one pass. They have no figures of safety."""
        latest = self.published or Estimate(times[0], "acquiring", None, None, _frames=self._frames)
        if times[0] < latest.t:
            raise InputError(f"t = {times[0]} is before the last estimate, at {latest.t}")
        check_limit("seconds of prediction", times[-1] - latest.t, f"t = {times[-1]}")
        # A faulty sensor could have spoilt the rates, so a prediction's protection levels are not fault-tolerant.
        bare = replace(
            latest, state=None, covariance=None, figures=margins.without(latest.figures) | {"fault_tolerant": 0.0}
        )
        plain = [replace(bare, t=t, outage_s=latest.outage_s + t - latest.t) for t in times]
        if not (self.state and self.track):
            return [replace(each, _point=point) for each, point in zip(plain, self.point.forecast(times), strict=True)]
        return [
            _holding(ahead, *found) if found else replace(ahead, mode="lost", cause="the prediction is too wide to use")
            for ahead, found in zip_longest(plain, self.path(times))
        ]

    def path(self, times: Sequence[float]) -> list[tuple[Belief, Array, Array] | None]:
        """Give the belief at each of those times, with its published state and covariance, or None if it is too wide.

        The list ends early if a prediction has no valid covariance, and is empty without a pose.
        """
        if not (self.state and self.track):
            return []
        output, covers = copy(self.output), self._covers(self.track, self.state)
        beliefs = self.design.look_ahead(self.state, times)
        return [None if output.is_too_wide(each) else (each, *output.published(each, covers)) for each in beliefs]

    def with_belief(self, estimate: Estimate, belief: Belief) -> Estimate:
        """Give that estimate with another belief, such as the smoother's."""
        covers = [cover for sensor in self._sensors if (cover := sensor.cover(belief)) is not None]
        return self._assessed(_holding(estimate, belief, *self.output.published(belief, covers)))

    def take_up_target(self, sensor: Sensor) -> None:
        """Lay the state out anew if that sensor has found another target. No track of the last one holds for it."""
        if (target := sensor.learnt_target) is None or target is self.design.target:
            return
        self.design.lay_out(target)
        self.output.symmetry = self.design.symmetry
        self._symmetry = str(self.design.symmetry or "none")
        self._initiator = Initiator(self.design, self.point)
        self.track = None

    def forget(self) -> None:
        """Drop the track, and acquire anew."""
        self.progress.uses_prior = False
        self.track = None
        self.point.begin(None)
        self._initiator.reset()

    def _assessed(self, estimate: Estimate) -> Estimate:
        return self.safety.assessed(estimate, self.chaser.orbit_radius_m)

    def _shut_out(self, sensor: Sensor, t: float) -> None:
        """A track that rests on a refuted sensor is dropped. Any other no longer has to allow for its being right."""
        self._initiator.reset(sensor)
        if not (track := self.track):
            return
        has_left = track.monitor.checks.has_agreed(sensor) and sensor not in track.holding(t)
        if sensor.name in track.fused_t and not has_left:
            self.forget()
        else:
            track.monitor.findings.health[sensor.name] = Health(
                agreed_t=track.monitor.findings.health[sensor.name].agreed_t
            )

    def _described(self, t: float) -> Estimate:
        """Give the estimate for `state`, which is of that time."""
        sensors, track, progress = self._sensors, self.track, self.progress
        mode = modes.mode_at(t, track, sensors)
        warning = modes.warning_at(t, track, sensors)
        is_confirming = mode != "tracking" and self._initiator.is_confirming
        causes = [
            *modes.causes_at(t, mode, track, sensors, progress.reacquired_t, is_confirming=is_confirming),
            warning,
        ]
        figures = self._figures(t)
        state = covariance = None
        point = None if self.state else self.point.estimate(t)
        if point:
            warning = "; ".join(filter(None, [warning, self.point.warning(t)]))
            causes += [*(each.point_view.cause(t) for each in sensors if each.point_view), self.point.warning(t)]
        if track and self.state:
            belief = self.state.belief
            causes += [note for sensor in sensors for note in sensor.notes(belief)]
            state, covariance = self.output.published(belief, self._covers(track, self.state))
            figures.update(belief.figures())
            figures.update(protection.levels(t, state, covariance, track.monitor.checks.solutions(t)))
        cause = "; ".join(filter(None, dict.fromkeys(causes)))
        excluded = tuple(
            each.name for each in sensors if each.refutation or (track and track.monitor.is_excluded(each))
        )
        words = cause, figures, self.design.datum.name, warning, self._symmetry, excluded, self._frames, point
        return Estimate(t, mode, state, covariance, modes.is_eclipse(t, sensors), t - progress.fused_t, *words)

    @property
    def _live_track(self) -> Track | None:
        return self.track if self.track and not self.track.is_lost else None

    @property
    def _range_m(self) -> float | None:
        known = self.point.latest or (self.track.latest if self.track else None)
        return motion.range_m(known.belief) if known else None

    def _is_pose_held(self, t: float) -> bool:
        track = self._live_track
        return track is not None and any(sensor.mode for sensor in track.holding(t))

    def _covers(self, track: Track, state: State) -> list[Array]:
        """Give what makes the covariance hold whichever sensor of a dispute is right, and what any sensor adds."""
        covers = [covering(offset) for offset in track.monitor.checks.doubts(state)]
        return covers + [cover for sensor in self._sensors if (cover := sensor.cover(state.belief)) is not None]

    def _start(self, t: float) -> None:
        progress, prior = self.progress, self.design.settings.prior
        if progress.started_t is None:
            progress.started_t = progress.fused_t = t
            if progress.uses_prior and prior.has_pose:
                self.track = Track(stated_state(self.design, t, prior), self.design)
                self.track.is_confirmed = True
            elif progress.uses_prior:
                self.point.begin_as_stated(t)

    def _admit(self, sensor: Sensor, t: float, reading: Any) -> bool:
        """Nothing is taken twice, and no reading of the target after one that began when it had ended."""
        progress = self.progress
        is_late = (
            not sensor.is_own_state and t < progress.newest_t and t + sensor.times_s(reading)[1] < progress.newest_t
        )
        if is_late or t <= sensor.activity.last_t:
            progress.counts["dropped"] += 1
            return False
        if not sensor.is_own_state:
            self._start(t)
            if self.state:
                check_limit("seconds between measurements", t - self.state.t, f"t = {t}")
            progress.newest_t = max(progress.newest_t, t)
        sensor.activity.heard(t)
        return True

    def _acquire(self, sensor: Sensor, t: float, reading: Any) -> bool:
        """Give whether the reading has confirmed a new track, which then takes the place of the last one."""
        progress = self.progress
        if self.track and not self.design.settings.recover:
            return False
        try:
            found = self._initiator.offer(sensor, t, reading, self.track, progress.started_t or 0.0)
            if found is None or not self._may_replace(found, sensor, t):
                return False
        except NumericalError:
            self._repair_search()
            return False
        if self.track:
            progress.counts["widenings"] += self.track.monitor.findings.widenings
            progress.reacquired_t = t
            self.track.monitor.checks.bequeath(found.monitor, sensor)
        progress.counts["acquisitions"] += 1
        self.track = found
        found.is_confirmed = True
        found.monitor.findings.confirmed_t = t
        self._initiator.reset()
        return True

    def _may_replace(self, found: Track, sensor: Sensor, t: float) -> bool:
        """While other sensors fit the track, it gives way only to a flipped one that they fit too, and never once
        this sensor has agreed with them on it. One that has never fitted it overrules those later in the list.
        """
        track = self._live_track
        others = [each for each in track.holding(t) if each is not sensor and each.mode] if track else []
        if not (track and others):
            return not (track and track.monitor.checks.refuses(found.at(t), sensor))
        if sensor.name not in track.fused_t and all(
            self._sensors.index(sensor) < self._sensors.index(e) for e in others
        ):
            return True
        offset = pose_offset(found, track, t)
        is_shared = set(others) <= set(found.holding(t)) and not track.monitor.checks.has_agreed(sensor)
        if JUMP.allows(offset, track.state.belief) or not is_shared:
            track.monitor.blame(sensor, t, offset)
            return False
        return True

    def _repair_search(self) -> None:
        self.progress.counts["repairs"] += 1
        self._initiator.reset()

    def _predict(self, t: float) -> State | None:
        """Give the track at `t`. The attitude leaves once the track cannot be carried there or is too wide to use, or
        once the point track knows far better where the target is."""
        if not (track := self._live_track):
            return None
        if self.design.predictor.smoothing:
            track.monitor.history.published.append(t)
        try:
            state = track.at(t, outage=t - self.progress.fused_t >= 1)
        except NumericalError:
            self.progress.counts["repairs"] += 1
            state = None
        track.is_lost = not state or self.output.is_too_wide(state.belief) or self.point.outdoes(state)
        if track.is_lost:
            self.point.take_over(track.latest)
        return None if track.is_lost else state

    def _figures(self, t: float) -> dict[str, float]:
        noise, track = self.design.predictor.noise, self.track
        figures: dict[str, float] = {**self.progress.counts}
        figures["repairs"] += self.design.ukf.repairs + noise.repairs
        if track:
            figures["widenings"] += track.monitor.findings.widenings
            figures["q_gain"] = noise.gain
        for sensor in self._sensors:
            figures.update(sensor.figures(t, track))
        return figures


def _holding(estimate: Estimate, belief: Belief, state: Array, covariance: Array) -> Estimate:
    figures = estimate.figures | belief.figures() | protection.widened(estimate.figures, covariance)
    return replace(estimate, state=state, covariance=covariance, figures=figures)
