"""The prediction step, and the chain of steps that the smoother walks back along."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from relnav_filter.core.blocks import Belief, Step
from relnav_filter.core.ukf import Unscented
from relnav_io.arrays import Array


@dataclass(frozen=True, eq=False)
class ExtraNoise:
    """Process noise that is added to Q each second, until a time."""

    until_t: float
    power: Array


@dataclass(slots=True, eq=False)
class State:
    t: float
    belief: Belief
    link: "Link | None" = None
    """Kept only for smoothing."""
    extra_noise: ExtraNoise | None = None

    def believing(self, belief: Belief) -> "State":
        """Give the state at the same time, after an update."""
        return State(self.t, belief, self.link, self.extra_noise)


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

    def in_outage(self, before: Belief, predicted: Belief, cross: Callable[[], Array], stated: Array) -> Belief:
        """The prediction for a step that no measurement follows. `cross` gives its covariance with the state before."""
        return predicted

    def learn(self, predicted: Belief, updated: Belief, correction: Array) -> None:
        """Called after each update."""

    def learnt(self) -> dict[str, Any]:
        """Give what a checkpoint must hold."""
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def relearn(self, learnt: dict[str, Any]) -> None:
        vars(self).update(learnt)


class Predictor:
    def __init__(self, unscented: Unscented, noise: ProcessNoise, *, smoothing: bool, step_s: float = 1.0) -> None:
        """`step_s` is the longest step."""
        self._step_s = step_s
        self._unscented = unscented
        self.smoothing = smoothing
        self.noise = noise

    def predict(self, state: State, t: float, *, outage: bool = False) -> State:
        """Carry a state forward to `t`. `outage` says that no measurement is waiting there."""
        for left in range(math.ceil((t - state.t) / self._step_s - 1e-9), 0, -1):
            state = self._step(state, Step(state.t, t if left == 1 else state.t + (t - state.t) / left), outage)
        return state

    def _step(self, state: State, step: Step, outage: bool) -> State:
        stated = state.belief.layout.noise(state.belief, step)
        noise = self.noise.adapted(stated, step)
        extra = state.extra_noise if state.extra_noise and state.t < state.extra_noise.until_t else None
        if extra:
            noise = noise + extra.power * step.duration_s
        belief, cross = self._unscented.predict(state.belief, step, noise)
        if outage:
            belief = self.noise.in_outage(state.belief, belief, cross, stated)
        return State(step.end, belief, Link(state, belief, cross()) if self.smoothing else None, extra)
