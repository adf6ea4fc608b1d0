"""The one place where a track's covariance changes other than by a prediction or an update.

Each change is a revision: plain data that names the hypothesis behind it, and touches only the blocks that this frees.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.core.kernels import is_sound
from relnav_filter.core.predictor import ExtraNoise, Link, State
from relnav_filter.core.ukf import NumericalError
from relnav_filter.states import scale
from relnav_filter.states.motion import TRANSLATION
from relnav_filter.states.scale import SCALE
from relnav_geometry.kernels import kernel
from relnav_io.arrays import Array


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A way in which the filter's model may be wrong."""

    name: str
    """As the status says it."""
    frees: tuple[str, ...]
    """The blocks whose covariance it may change."""
    prior: float = 1.0
    """Its probability beside its rivals. One with a test of its own is taken when that test fails at this level."""


@dataclass(frozen=True, eq=False)
class Inflation:
    """More covariance for some blocks, at once and then as process noise for a while."""

    hypothesis: Hypothesis
    added: Mapping[str, Array]
    power: Mapping[str, Array] = field(default_factory=dict)
    until_t: float = 0.0


@dataclass(frozen=True, eq=False)
class Restart:
    """One term of a vector is set anew, independent of all else. So a state joins the filter in flight."""

    hypothesis: Hypothesis
    block: str
    term: int
    value: float
    sigma: float


@dataclass(frozen=True, eq=False)
class PriorExchange:
    """Another prior for some terms of a vector, after the data has been fused."""

    hypothesis: Hypothesis
    places: slice
    mean: float
    variance: float
    wanted: float
    settings: Mapping[str, float] = field(default_factory=dict)
    """New values for fixed blocks that hold the prior."""


@dataclass(frozen=True, eq=False)
class Rescaling:
    """The target's size is set anew. Its distance and its speed go with it, so that it looks the same from a place."""

    hypothesis: Hypothesis
    value: float
    sigma: float
    viewpoint_m: Array | None
    """That place, in `lvlh`. None if the motion does not rest on the size, and stays."""
    forgotten: tuple[str, ...] = ()
    """Vectors that go back to their priors."""


Revision = Inflation | Restart | PriorExchange | Rescaling


def revised(state: State, revision: Revision, *, smoothing: bool = False) -> State:
    """To the smoother, every revision but the exchange of a prior is a step of no length."""
    belief, layout = state.belief, state.belief.layout
    extra_noise, cross = state.extra_noise, belief.covariance
    if isinstance(revision, PriorExchange):
        _check(revision, belief, range(revision.places.start, revision.places.stop))
        return state.believing(_exchanged(belief, revision))
    if isinstance(revision, Inflation):
        _check(revision, belief, layout.indices(*revision.added, *revision.power).tolist())
        after = Belief(layout, belief.mean, belief.covariance + layout.diagonal_of(revision.added))
        if revision.power:
            extra_noise = ExtraNoise(revision.until_t, layout.diagonal_of(revision.power))
    elif isinstance(revision, Rescaling):
        _check(revision, belief, layout.indices(SCALE, TRANSLATION, *revision.forgotten).tolist())
        after, cross = _rescaled(belief, revision)
    else:
        place = layout.indices(revision.block)[revision.term]
        _check(revision, belief, [place])
        cross = cross.copy()
        cross[:, place] = 0
        after = Belief(layout, belief.mean.copy(), cross.copy())
        after.mean[place] = revision.value
        after.covariance[place] = 0
        after.covariance[place, place] = revision.sigma**2
    return State(state.t, after, Link(state, after, cross) if smoothing else None, extra_noise)


def _check(revision: Revision, belief: Belief, places: Iterable[int]) -> None:
    if not set(places).issubset(belief.layout.indices(*revision.hypothesis.frees).tolist()):
        raise ValueError(f"'{revision.hypothesis.name}' changes a block that it does not free")


def _rescaled(belief: Belief, rescaling: Rescaling) -> tuple[Belief, Array]:
    """Give the new belief, and its cross-covariance with the old one.

    With o the viewpoint, p' = o + (p - o) s' / s and v' = v s' / s, for a new scale s' that is independent of all else.
    The errors are mapped as x' = F x + G e, where e are those of the terms that are set anew.
    """
    layout, former = belief.layout, scale.of_target(belief)
    renewed = layout.indices(SCALE, *rescaling.forgotten)
    prior = layout.prior({SCALE: scale.covariance(rescaling.sigma)})
    place = layout.indices(SCALE)[scale.OF_TARGET]
    mean = belief.mean.copy()
    mean[renewed] = prior.mean[renewed]
    mean[place] = rescaling.value
    F, G = np.eye(layout.size), np.zeros((layout.size, layout.size))
    F[renewed, renewed] = 0
    G[renewed, renewed] = 1
    if rescaling.viewpoint_m is not None:
        moved = layout.indices(TRANSLATION)
        by_scale = (belief[TRANSLATION] - np.r_[rescaling.viewpoint_m, 0, 0, 0]) / former
        mean[moved] += (rescaling.value - former) * by_scale
        F[moved, moved] = rescaling.value / former
        F[moved, place] = -rescaling.value / former * by_scale
        G[moved, place] = by_scale
    cross = belief.covariance @ F.T
    covariance = F @ cross + G @ prior.covariance @ G.T
    return Belief(layout, mean, (covariance + covariance.T) / 2), cross


def _exchanged(belief: Belief, exchange: PriorExchange) -> Belief:
    """To exchange a prior is to fuse its mean once more, with the information 1 / wanted - 1 / variance.

    That may be negative, and it keeps every correlation.
    """
    places, information = exchange.places, 1 / exchange.wanted - 1 / exchange.variance
    error, covariance = _fused(belief.mean, belief.covariance, places.start, places.stop, exchange.mean, information)
    after = Belief(belief.layout, belief.layout.plus(belief.mean, error)[0], covariance)
    if not is_sound(after.mean, covariance):
        raise NumericalError
    for name, value in exchange.settings.items():
        after[name][:] = value
    return after


@kernel
def _fused(
    mean: Array, covariance: Array, start: int, stop: int, value: float, information: float
) -> tuple[Array, Array]:
    """Give the correction and the covariance after a scalar update of each of those terms in turn."""
    size, count = len(covariance), stop - start
    error, crosses, weights = np.zeros((1, size)), np.empty((count, size)), np.empty(count)
    for n, k in enumerate(range(start, stop)):
        for i in range(size):
            crosses[n, i] = covariance[k, i]
        for earlier in range(n):
            for i in range(size):
                crosses[n, i] -= weights[earlier] * (crosses[earlier, k] * crosses[earlier, i])
        weights[n] = information / (1 + information * crosses[n, k])
        residual = value - mean[k] - error[0, k]
        for i in range(size):
            error[0, i] += weights[n] * residual * crosses[n, i]
    after, row = np.empty((size, size)), np.empty(size)  # a row of its own lets the loops vectorise
    for i in range(size):
        for j in range(size):
            row[j] = covariance[i, j]
        for n in range(count):
            weight, own = weights[n], crosses[n, i]
            for j in range(size):
                row[j] -= weight * (own * crosses[n, j])
        for j in range(size):
            after[i, j] = row[j]
    return error, after
