"""The paper's adaptation of Q in outages, as printed and repaired, and its two baselines."""

from collections.abc import Callable, Sequence

import numpy as np

from relnav_filter.core.blocks import Belief, Step
from relnav_filter.core.predictor import ProcessNoise
from relnav_filter.settings import FilterSettings
from relnav_geometry.linear import factor, inverse_of
from relnav_io.arrays import Array


class _Adaptation(ProcessNoise):
    def __init__(self, driven: Array) -> None:
        """`driven` are the places of the states that the noise drives."""
        self._driven = driven

    def adapted(self, stated: Array, step: Step) -> Array:
        self.gain = 0.0
        return stated

    def _note(self, stated: Array, added: Array) -> None:
        self.gain = float((added.diagonal()[self._driven] / (stated.diagonal()[self._driven] + 1e-300)).max())


class Printed(_Adaptation):
    """D (P- - P) D'. It is indefinite, so it is left out whenever it would break the covariance."""

    def term(self, before: Array, predicted: Array, cross: Array, stated: Array) -> Array:
        term = cross @ (predicted - before) @ cross.T
        term = (term + term.T) / 2
        if np.isfinite(term.sum()) and factor(predicted + term)[1] < 1e-9:
            return np.asarray(term)
        self.repairs += 1
        return np.zeros_like(predicted)

    def in_outage(self, before: Belief, predicted: Belief, cross: Callable[[], Array], stated: Array) -> Belief:
        term = self.term(before.covariance, predicted.covariance, cross(), stated)
        self._note(stated, term)
        return Belief(predicted.layout, predicted.mean, predicted.covariance + term)


class Repaired(Printed):
    """G (P- - P) G' with the smoother's gain G, projected onto the positive semi-definite cone.

    The projection keeps the growing half of what is mostly a rotation of P, and so would feed on itself. The guard is
    that no driven state gains more than the step's own Q gave it.
    """

    def term(self, before: Array, predicted: Array, cross: Array, stated: Array) -> Array:
        gain, scale = cross @ inverse_of(predicted), np.sqrt(predicted.diagonal()) + 1e-150
        values, vectors = np.linalg.eigh(gain @ (predicted - before) @ gain.T / np.outer(scale, scale))
        root = vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]
        term = root @ root.T
        room = stated.diagonal()[self._driven] / (term.diagonal()[self._driven] + 1e-300)
        return np.asarray(term * min(1.0, room.min()))


class Manual(_Adaptation):
    """Q times a factor, in spans that are known beforehand."""

    def __init__(self, driven: Array, spans_s: Sequence[tuple[float, float]], times: float) -> None:
        super().__init__(driven)
        self._spans_s = spans_s
        self._times = times

    def adapted(self, stated: Array, step: Step) -> Array:
        self.gain = self._times - 1 if any(start <= step.end < end for start, end in self._spans_s) else 0.0
        return stated * (1 + self.gain)


class Variational(_Adaptation):
    """One variational Bayes sweep a step, for an inverse-Wishart Q that forgets: its mean moves toward E[w w' | z]."""

    def __init__(self, driven: Array, memory: float) -> None:
        super().__init__(driven)
        self._memory = memory
        self.power: Array | None = None

    def adapted(self, stated: Array, step: Step) -> Array:
        if self.power is None:
            self.power = stated / step.duration_s
        noise = self.power * step.duration_s
        self._note(stated, noise - stated)
        return noise

    def learn(self, predicted: Belief, updated: Belief, correction: Array) -> None:
        if self.power is not None:
            gain = self.power @ inverse_of(predicted.covariance)
            learnt = gain @ (np.outer(correction, correction) - predicted.covariance + updated.covariance) @ gain.T
            self.power = self.power + (learnt + learnt.T) / (2 * (self._memory + 1))


def chosen(settings: FilterSettings, driven: Array) -> ProcessNoise:
    """Give the adaptation that `q_adaptation` names. `driven` are the places of the states that the noise drives."""
    return {
        "none": ProcessNoise(),
        "printed": Printed(driven),
        "repaired": Repaired(driven),
        "manual": Manual(driven, settings.manual_spans_s, settings.manual_factor),
        "variational": Variational(driven, settings.variational_memory),
    }[settings.q_adaptation]
