"""The prediction step, and the chain of steps that the smoother walks back along."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from relnav_filter.core.blocks import Belief, States, Step
from relnav_filter.core.ukf import Unscented
from relnav_io.arrays import Array


@dataclass(frozen=True, eq=False)
class Disturbance:
    """Until that time, that much more goes into Q each second."""

    until_t: float
    power: Array


@dataclass(slots=True, eq=False)
class State:
    t: float
    belief: Belief
    link: "Link | None" = None
    """Kept only for smoothing."""
    disturbance: Disturbance | None = None

    def believing(self, belief: Belief) -> "State":
        """After an update."""
        return State(self.t, belief, self.link, self.disturbance)


@dataclass(frozen=True, eq=False)
class Link:
    """How a state was predicted from the one before it."""

    before: State
    predicted: Belief
    cross: Array


class ProcessNoise:
    """Q as the blocks state it. An adaptation overrides the steps that it changes."""

    gain = 0.0
    """What was added to Q in the last step, as a multiple of Q."""
    repairs = 0
    """The terms that were left out to keep the covariance valid."""

    def adapted(self, stated: Array, step: Step) -> Array:
        return stated

    def in_outage(self, before: Belief, predicted: Belief, cross: Array, stated: Array) -> Belief:
        """The prediction for a step that no measurement follows."""
        return predicted

    def learn(self, predicted: Belief, updated: Belief, correction: Array) -> None:
        """Called after each update."""


class Predictor:
    def __init__(self, unscented: Unscented, noise: ProcessNoise, *, smoothing: bool, step_s: float = 1.0) -> None:
        """`step_s` is the longest step."""
        self._step_s = step_s
        self._unscented = unscented
        self._smoothing = smoothing
        self.noise = noise

    def predict(self, state: State, t: float, *, outage: bool = False) -> State:
        """Carry a state forward to `t`. `outage` says that no measurement is waiting there."""
        for left in range(math.ceil((t - state.t) / self._step_s - 1e-9), 0, -1):
            state = self._step(state, Step(state.t, t if left == 1 else state.t + (t - state.t) / left), outage)
        return state

    def inflate(self, state: State, added: Mapping[str, Array], disturbance: Disturbance | None = None) -> State:
        """To the smoother this is a step of no length, with `added` as its Q."""
        belief = state.belief.inflated(added)
        link = Link(state, belief, state.belief.covariance) if self._smoothing else None
        return State(state.t, belief, link, disturbance or state.disturbance)

    def restart(self, state: State, belief: Belief, name: str) -> State:
        """`belief` has set one block anew. The smoother carries nothing of that block back across it."""
        if not self._smoothing:
            return state.believing(belief)
        cross = state.belief.covariance.copy()
        cross[:, belief.layout.indices([name])] *= belief[name] == state.belief[name]
        return State(state.t, belief, Link(state, belief, cross), state.disturbance)

    def _step(self, state: State, step: Step, outage: bool) -> State:
        layout = state.belief.layout

        def move(points: States) -> None:
            for block in layout.moving:
                block.propagate(points, step)

        stated = layout.noise(state.belief, step)
        noise = self.noise.adapted(stated, step)
        disturbance = state.disturbance if state.disturbance and state.t < state.disturbance.until_t else None
        if disturbance:
            noise = noise + disturbance.power * step.duration_s
        belief, cross = self._unscented.predict(state.belief, move, noise)
        if outage:
            belief = self.noise.in_outage(state.belief, belief, cross(), stated)
        return State(step.end, belief, Link(state, belief, cross()) if self._smoothing else None, disturbance)
