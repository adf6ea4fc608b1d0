"""The prediction step, and the chain of steps that the smoother walks back along."""

import math
from dataclasses import dataclass, replace

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.relative import propagate
from relnav_filter import adaptation, inertia
from relnav_filter.settings import FilterSettings
from relnav_filter.state import (
    AT_INERTIA,
    AT_OFFSET,
    BIAS,
    INERTIA,
    MEAN_SIZE,
    OFFSET,
    POSITION,
    RATE,
    VELOCITY,
    Belief,
)
from relnav_filter.ukf import Unscented
from relnav_geometry.target import Target
from relnav_io.arrays import Array

OFFSET_MEMORY_S = 1000.0
_LONGEST_STEP_S = 1.0
_UNREST_S, _UNREST_SHARE = 10.0, 0.1
_SHORT_MEMORY_S, _MOST_STEADINESS = 150.0, 10.0
"""A steady force does the harm of a white one whose power grows with the time that the filter averages over."""
_BURN_STEPS = 10
"""A burn's error is the same in every second of it. Taken as white, it is scaled for a burn this many steps long."""


@dataclass(frozen=True, eq=False)
class State:
    t: float
    belief: Belief
    link: "Link | None" = None
    """Kept only for smoothing."""
    unrest: tuple[float, Array] | None = None
    """Until that time, that much is added to Q each second."""


@dataclass(frozen=True, eq=False)
class Link:
    """How a state was predicted from the one before it."""

    before: State
    predicted: Belief
    cross: Array


def _gain_over(nominal: Array, noise: Array) -> float:
    return max(float(noise[i, i] / (nominal[i, i] + 1e-300)) - 1 for i in (VELOCITY.start, RATE.start))


class Motion:
    def __init__(self, settings: FilterSettings, target: Target, chaser: Chaser, j2: bool, *, smoothing: bool) -> None:
        self._settings, self._chaser, self._j2, self._smoothing = settings, chaser, j2, smoothing
        self.size = 24 if settings.model_correlation else 18 if settings.learn_inertia else 12 + settings.lidar_bias
        self.unscented = Unscented(self.size, settings.alpha, settings.beta, settings.kappa)
        stated = target.inertia_kg_m2 if settings.inertia_kg_m2 is None else np.array(settings.inertia_kg_m2)
        self._stated = None if stated is None or settings.motion == "constant_rate" else inertia.terms(stated)
        self._unit_noise = self._noise(1.0)
        self._learnt_noise: Array | None = None
        self.q_gain = 0.0
        """What adaptation added to Q in the last step, as a multiple of the velocity's and the rate's own Q."""

    def first_belief(self, kinematics: Array, covariance: Array) -> Belief:
        """A belief from the 13 kinematic terms, with what the settings state about the rest."""
        settings, mean, full = self._settings, np.zeros(MEAN_SIZE), np.zeros((24, 24))
        mean[:13], full[:12, :12] = kinematics, covariance
        mean[AT_INERTIA:AT_OFFSET] = inertia.terms(np.eye(3)) if self._stated is None else self._stated
        full[BIAS, BIAS] = settings.lidar_bias * settings.bias_sigma_m**2
        share = inertia.UNKNOWN_SIGMA if self._stated is None else settings.inertia_sigma
        full[INERTIA, INERTIA] = settings.learn_inertia * inertia.spread(mean[AT_INERTIA:AT_OFFSET], share)
        full[OFFSET, OFFSET] = np.eye(6)
        return Belief(mean, full[: self.size, : self.size].copy())

    def _noise(self, step_s: float) -> Array:
        settings, noise = self._settings, np.zeros((24, 24))
        integrated = np.kron([[step_s**3 / 3, step_s**2 / 2], [step_s**2 / 2, step_s]], np.eye(3))
        noise[:6, :6] = settings.acceleration_noise**2 * integrated
        # The attitude is about the axes of `lvlh` and the rate about the target's: their small cross term is left out.
        noise[6:12, 6:12] = settings.spin_noise**2 * np.diag(integrated.diagonal())
        noise[BIAS, BIAS] = settings.lidar_bias * settings.bias_walk_m**2 * step_s
        noise[OFFSET, OFFSET] = -math.expm1(-2 * step_s / OFFSET_MEMORY_S) * np.eye(6)
        return noise[: self.size, : self.size].copy()

    def predict(self, state: State, t: float, *, outage: bool = False) -> State:
        """Carry a state forward to `t`. `outage` says that no measurement is waiting there."""
        steps = math.ceil((t - state.t) / _LONGEST_STEP_S - 1e-9)
        for left in range(steps, 0, -1):
            state = self._step(state, t if left == 1 else state.t + (t - state.t) / left, outage)
        return state

    def _step(self, state: State, t: float, outage: bool) -> State:
        settings, step_s = self._settings, t - state.t
        points, errors = self.unscented.points(state.belief)
        x, y, z = self._chaser.thrust(state.t, t)
        frames = self._chaser.frames(state.t, t)
        tensors = inertia.possible_tensors(points)
        propagate(points, tensors, frames, (x, y, z), step_s, self._j2, settings.gravity_gradient)
        if settings.model_correlation:
            points[:, AT_OFFSET:] *= math.exp(-step_s / OFFSET_MEMORY_S)

        nominal = self._unit_noise if step_s == 1 else self._noise(step_s)
        noise = nominal if self._learnt_noise is None else self._learnt_noise * step_s
        if settings.q_adaptation == "manual" and any(start <= t < end for start, end in settings.manual_spans_s):
            noise = noise * settings.manual_factor
        unrest = state.unrest if state.unrest and state.t < state.unrest[0] else None
        forced = self._with_forces(noise, nominal, state.belief, (x * x + y * y + z * z) * step_s)
        belief, cross = self.unscented.combine(errors, points, forced + unrest[1] * step_s if unrest else forced)
        if outage and settings.q_adaptation in ("printed", "repaired"):
            term = self._outage_term(state.belief.covariance, belief.covariance, cross, nominal)
            belief, noise = Belief(belief.mean, belief.covariance + term), noise + term
        self.q_gain = 0.0 if noise is nominal else _gain_over(nominal, noise)
        return State(t, belief, Link(state, belief, cross) if self._smoothing else None, unrest)

    def _with_forces(self, noise: Array, nominal: Array, belief: Belief, thrust_squared_s: float) -> Array:
        """Q, with the part of drag and of a burn's error that is steady and not white."""
        if not (self._settings.model_correlation or thrust_squared_s):
            return noise
        noise = noise.copy()
        if self._settings.model_correlation:
            variances = belief.covariance.diagonal().tolist()
            memory_s = math.sqrt(sum(variances[POSITION]) / (sum(variances[VELOCITY]) + 1e-300))
            noise[:6, :6] += nominal[:6, :6] * (min(max(memory_s / _SHORT_MEMORY_S, 1.0), _MOST_STEADINESS) - 1)
        if thrust_squared_s:
            noise[VELOCITY, VELOCITY] += self._settings.burn_sigma**2 * thrust_squared_s * _BURN_STEPS * np.eye(3)
        return noise

    def _outage_term(self, before: Array, predicted: Array, cross: Array, noise: Array) -> Array:
        if self._settings.q_adaptation == "repaired":
            return adaptation.repaired_term(before, predicted, cross, noise)
        term, valid = adaptation.printed_term(before, predicted, cross)
        self.unscented.repairs += not valid
        return term if valid else np.zeros_like(term)

    def learn_noise(self, predicted: Belief, updated: Belief, correction: Array) -> None:
        if self._settings.q_adaptation == "variational":
            noise = self._unit_noise if self._learnt_noise is None else self._learnt_noise
            memory = self._settings.variational_memory
            self._learnt_noise = adaptation.variational_noise(
                noise, predicted.covariance, updated.covariance, correction, memory
            )

    def widen(self, state: State, added: Array) -> State:
        """To the smoother this is a step of no length, with `added` as its Q."""
        belief = Belief(state.belief.mean, state.belief.covariance + added)
        link = Link(state, belief, state.belief.covariance) if self._smoothing else None
        return State(state.t, belief, link, state.unrest)

    def disturb(self, state: State, added: Array) -> State:
        """Widen for a change of motion, which may not be over: the rates stay loose for a few more seconds."""
        loose = np.zeros(self.size)
        for part in (VELOCITY, RATE):
            loose[part] = added.diagonal()[part] * _UNREST_SHARE
        return replace(self.widen(state, added), unrest=(state.t + _UNREST_S, np.diag(loose)))
