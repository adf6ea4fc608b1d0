"""One hypothesis of the target's motion, and the path of every measurement: predict, associate, gate, update, adapt."""

from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from relnav_filter.core.blocks import States, Step
from relnav_filter.core.predictor import State
from relnav_filter.core.ukf import Innovation, Measurement
from relnav_filter.sensors.base import Proposal, Sensor
from relnav_filter.states.motion import ATTITUDE, MOTION
from relnav_filter.tracking.hinge_search import HingeSearch
from relnav_filter.tracking.history import Entry
from relnav_filter.tracking.monitor import Monitor
from relnav_filter.tracking.revision import PriorExchange, Revision, revised
from relnav_io.arrays import Array

if TYPE_CHECKING:
    from relnav_filter.design import Design


class Track:
    def __init__(self, state: State, design: "Design", starts: dict[str, Proposal] | None = None) -> None:
        """`starts` has the proposal that it begins from, under its sensor's name."""
        self.design = design
        self.state = state
        """The state after the last measurement."""
        self.latest = state
        """That state, or the last prediction from it."""
        self.memory: dict[str, Any] = {
            name: sensor.new_memory((starts or {}).get(name)) for name, sensor in design.sensors.items()
        }
        """What each sensor has learnt of its noise."""
        self.fused_t: dict[str, float] = {}
        """When each sensor of the target was last fused."""
        self.reviews = design.reviews(state)
        self.hinge_search = HingeSearch()
        self.monitor = Monitor(self)
        self.is_confirmed = False
        self.is_lost = False

    def fuse(self, sensor: Sensor, t: float, reading: Any) -> bool:
        """Give whether the reading was fused. An excluded sensor's is only tested, and teaches nothing of its noise."""
        if not self.monitor.is_excluded(sensor):
            return self._fuse(sensor, t, reading)
        memory = deepcopy(self.memory[sensor.name])
        if not (is_fused := self._fuse(sensor, t, reading)):
            self.memory[sensor.name] = memory
        return is_fused

    def _fuse(self, sensor: Sensor, t: float, reading: Any) -> bool:
        ukf = self.design.ukf
        observation = sensor.observe(t, reading, self)
        if observation is None:
            return False
        state = self.at(observation.t)
        offered = ukf.innovation(state.belief, _retrodicted(observation.measurement, state, observation.t))
        innovation = sensor.screen(offered, observation, self)
        if innovation is None:
            return False
        entry = Entry(sensor.name, state, innovation, observation, observation.score(innovation))
        may_alarm = self.is_confirmed and sensor.is_conclusive(innovation, observation)
        believed = self.monitor.judge(sensor, entry, may_alarm=may_alarm)
        if believed is None:
            return False
        self._update(believed, innovation if believed is state else ukf.again(believed.belief, innovation))
        if not sensor.is_own_state:
            self.fused_t[sensor.name] = observation.t
            self.monitor.findings.health[sensor.name].last_seen = (state.t, state.belief[MOTION], entry.score)
        self.monitor.checks.review(self.state, sensor, entry)
        sensor.learn(innovation, observation, entry.score.nis, self)
        return True

    def at(self, t: float, *, outage: bool = False) -> State:
        """Predict. The track itself stays at its last measurement, so that a late one can still be fused.

        For a time before that measurement, this gives the state after it.
        """
        if t != self.latest.t:
            self.latest = self.design.predictor.predict(
                self.latest if self.latest.t < t else self.state, t, outage=outage
            )
        return self.latest

    def mean_at(self, t: float) -> States:
        """Give the mean at that very time, even if it is before the last measurement."""
        state = self.at(t)
        return moved(state.belief.centre, Step(state.t, t))

    def holding(self, t: float) -> list[Sensor]:
        """Give the sensors that have been fused lately."""
        sensors = self.design.sensors
        return [sensors[name] for name, then in self.fused_t.items() if sensors[name].activity.is_recent(then, t)]

    def revise(self, revision: Revision) -> None:
        """Change the covariance for a hypothesis. A replay repeats that, unless its own test would."""
        self.state = self.latest = revised(self.state, revision, smoothing=self.design.predictor.smoothing)
        if (entries := self.monitor.history.entries) and not isinstance(revision, PriorExchange):
            entries[-1].revisions.append(revision)

    def offer_angles(self, found_rad: Array) -> None:
        """Take the angle that a search found for each hinge, which is NaN for one that it did not see."""
        for restart in self.hinge_search.offer(self.state.belief, found_rad):
            self.revise(restart)

    def _update(self, state: State, innovation: Innovation) -> None:
        before = state.belief
        belief, correction = self.design.ukf.update(before, innovation)
        self.design.predictor.noise.learn(before, belief, correction)
        self.state = self.latest = state.believing(belief)
        for review in self.reviews:
            for revision in review.review(before, self.state):
                self.revise(revision)


def moved(states: States, step: Step) -> States:
    """Give the states with the target's motion carried over a short step, which may go backward."""
    if not step.duration_s:
        return states
    carried = States(states.layout, states.values.copy())
    states.layout.blocks[ATTITUDE].propagate(carried, step)
    return carried


def _retrodicted(measurement: Measurement, state: State, t: float) -> Measurement:
    """Give a measurement of the time `t` as one of a state that is later, by running the motion backward."""
    if t == state.t:
        return measurement
    step, blocks = Step(state.t, t), measurement.blocks
    reads = state.belief.layout.blocks[ATTITUDE].reads
    return replace(
        measurement,
        predict=lambda states: measurement.predict(moved(states, step)),
        blocks=blocks and (*blocks, MOTION, *reads),
    )
