"""State blocks, the vector that is laid out from them, and a Gaussian belief over it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from relnav_filter.core.kernels import offset_rows, row_offsets
from relnav_io.arrays import Array

Role = Literal["estimated", "considered", "fixed"]
"""A considered (Schmidt) block widens the others, and is never corrected. A fixed one has no covariance."""


def estimated_if(condition: object) -> Role:
    return "estimated" if condition else "fixed"


@dataclass(slots=True)
class Step:
    """The span of one prediction."""

    start: float
    end: float
    duration_s: float = field(init=False)

    def __post_init__(self) -> None:
        self.duration_s = self.end - self.start


class Block:
    """A named part of the state.

    As it stands, it is a vector that is constant, walks at random, or is a Gauss-Markov process. Those are linear,
    and are predicted without sigma points. A subclass with other dynamics overrides `propagate`. A block on a manifold
    has more numbers in its mean than its covariance has rows, and overrides `plus` and `minus`.
    """

    outlives_track = True
    """Whether a new track inherits what the last one learnt of this block."""
    reads: tuple[str, ...] = ()
    """The other blocks that `propagate` depends on."""
    moves: tuple[str, ...] = ()
    """The other blocks that `propagate` changes."""

    def __init__(
        self,
        name: str,
        mean: ArrayLike,
        sigma: ArrayLike,
        *,
        walk: ArrayLike = 0.0,
        memory_s: ArrayLike = math.inf,
        role: Role = "estimated",
        labels: Sequence[str] = (),
        bounds: ArrayLike = math.inf,
    ) -> None:
        """`walk` is per root second. With a finite `memory_s`, a term decays toward zero and keeps its sigma.

        `labels` name the terms in the status, where each also gets an `sd_`. `bounds` say how far from its mean
        each term can physically be.
        """
        self.name = name
        self.role = role
        self.labels = labels
        self.mean = np.array(mean, float, ndmin=1)
        self.covariance = np.diag(np.square(sigma) * np.ones(len(self.mean)))
        self.bounds = np.asarray(bounds, float)
        self.walk = np.asarray(walk, float)
        self.memory_s = np.asarray(memory_s, float)

    @property
    def is_vector(self) -> bool:
        return len(self.mean) == len(self.covariance)

    def plus(self, values: Array, errors: Array, at: int, error_at: int) -> None:
        """Move this block in each row of `values` by that row of `errors`, in place. It starts at those columns."""
        raise NotImplementedError

    def minus(self, values: Array, reference: Array, errors: Array, at: int, error_at: int) -> None:
        """For each row of `values`, write the error that takes `reference` to it. This is the inverse of `plus`."""
        raise NotImplementedError

    def propagate(self, points: "States", step: Step) -> None:
        """Move this block of each sigma point over the step, in place."""

    def noise(self, belief: "Belief", step: Step) -> Array:
        """Give this block's part of Q, in place of the one that its walk and its memory imply."""
        raise NotImplementedError

    def constrain(self, belief: "Belief") -> None:
        """After an update, put this block's mean back among its possible values, in place."""

    def figures(self, belief: "Belief") -> dict[str, float]:
        """Give figures for the status, besides the terms that `labels` name."""
        return {}


def _places(sizes: Mapping[str, int], groups: Mapping[str, Sequence[str]]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    places = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
    return places | {name: slice(places[each[0]].start, places[each[-1]].stop) for name, each in groups.items()}


class Layout:
    """Where each block lies in the mean and in the covariance.

    Vectors come first, then manifolds, then what is fixed. So the vectors have the same places in both, and take one
    addition between them.
    """

    def __init__(self, blocks: Iterable[Block], groups: Mapping[str, Sequence[str]] | None = None) -> None:
        """A group names a vector and a manifold that are laid side by side, so that they can be read as one."""
        groups = groups or {}
        grouped = {name for members in groups.values() for name in members}

        def rank(block: Block) -> tuple[bool, bool, bool]:
            return block.role == "fixed", not block.is_vector, block.is_vector == (block.name in grouped)

        ordered = sorted(blocks, key=rank)
        self.blocks = {block.name: block for block in ordered}
        if len(self.blocks) < len(ordered):
            raise ValueError("two state blocks have one name")
        self.free = [block for block in ordered if block.role != "fixed"]
        self.in_mean = _places({block.name: len(block.mean) for block in ordered}, groups)
        self.in_covariance = _places({block.name: len(block.covariance) for block in self.free}, groups)
        self.size = sum(len(block.covariance) for block in self.free)
        self.vector_size = sum(len(block.covariance) for block in self.free if block.is_vector)
        self._manifolds = [
            (block, self.in_mean[block.name].start, self.in_covariance[block.name].start)
            for block in self.free
            if not block.is_vector
        ]
        self.indices = lru_cache(maxsize=None)(self._indices)
        self.starts = lru_cache(maxsize=None)(self._starts)
        self.transition = lru_cache(maxsize=8)(self._transition)
        self._mean_size = sum(len(block.mean) for block in ordered)
        self._linear_terms = np.hstack(
            [np.broadcast_arrays(block.memory_s, block.walk, block.covariance.diagonal()) for block in self.free]
        )

        self.considered = self._indices(*(block.name for block in self.free if block.role == "considered"))
        self.constrained = self._overriding("constrain")
        self.moving = self._overriding("propagate")
        moved = [name for block in self.moving for name in (block.name, *block.moves)]
        self.moved = self._indices(*moved)
        self.driving = self._indices(*moved, *(name for block in self.moving for name in block.reads))
        """The places that need sigma points in a prediction. Those of `moved` are among them."""
        self._noisy = [(block, (self.in_covariance[block.name],) * 2) for block in self._overriding("noise")]
        self.describing = self._overriding("figures")
        self.labels = [
            (self.in_mean[block.name].start + term, label, f"sd_{label}")
            for block in self.free
            for term, label in enumerate(block.labels)
        ]

    def _overriding(self, method: str) -> list[Block]:
        """Most blocks override nothing, and a call to each would be a large part of a step."""
        return [block for block in self.free if getattr(type(block), method) is not getattr(Block, method)]

    def _indices(self, *names: str) -> Array:
        """Give the places in the covariance of those blocks, in rising order. A fixed block has none."""
        every = range(self.size)
        return np.array(sorted({i for name in names for i in every[self.in_covariance.get(name, slice(0))]}), int)

    def _starts(self, *names: str) -> Array:
        """Give the column of the mean at which each of those blocks starts, for a kernel that reads whole states."""
        return np.array([self.in_mean[name].start for name in names])

    def _transition(self, duration_s: float) -> tuple[Array, Array, Array]:
        """Give the decay of each error and of each mean over that time, and the Q of the linear blocks."""
        memory_s, walk, steady_variance = self._linear_terms
        decay = np.exp(-duration_s / memory_s)
        variances = walk**2 * duration_s - np.expm1(-2 * duration_s / memory_s) * steady_variance
        decay_of_mean = np.ones(self._mean_size)
        decay_of_mean[: self.vector_size] = decay[: self.vector_size]
        return decay, decay_of_mean, np.diag(variances)

    def noise(self, belief: "Belief", step: Step) -> Array:
        """Give Q for that step."""
        noise = self.transition(step.duration_s)[2].copy()
        for block, square in self._noisy:
            noise[square] = block.noise(belief, step)
        return noise

    def diagonal_of(self, parts: Mapping[str, Array]) -> Array:
        """Give a covariance with those blocks on its diagonal. Parts for fixed blocks are passed over."""
        covariance = np.zeros((self.size, self.size))
        for name, part in parts.items():
            if place := self.in_covariance.get(name):
                covariance[place, place] += part
        return covariance

    def prior(self, added: Mapping[str, Array] | None = None) -> "Belief":
        """Give the belief that the blocks state, with any further covariance for those that state none."""
        mean = np.concatenate([block.mean for block in self.blocks.values()])
        stated = self.diagonal_of({block.name: block.covariance for block in self.free})
        return Belief(self, mean, stated + self.diagonal_of(added or {}))

    def plus(self, mean: Array, errors: Array) -> Array:
        values = offset_rows(mean, errors, self.vector_size)
        for block, at, error_at in self._manifolds:
            block.plus(values, errors, at, error_at)
        return values

    def minus(self, values: Array, reference: Array) -> Array:
        errors = row_offsets(values, reference, self.vector_size, self.size)
        for block, at, error_at in self._manifolds:
            block.minus(values, reference, errors, at, error_at)
        return errors


@dataclass(slots=True, eq=False)
class States:
    """Whole state vectors, a row each. `states[name]` is a view of one block in all of them."""

    layout: Layout
    values: Array

    def __getitem__(self, name: str) -> Array:
        return self.values[:, self.layout.in_mean[name]]


@dataclass(slots=True, eq=False)
class Belief:
    """A mean and its covariance. `belief[name]` is a view of one block's mean."""

    layout: Layout
    mean: Array
    covariance: Array

    def __getitem__(self, name: str) -> Array:
        return self.mean[self.layout.in_mean[name]]

    @property
    def centre(self) -> States:
        """The mean, as a measurement model takes it."""
        return States(self.layout, self.mean[None])

    def covariance_of(self, name: str) -> Array:
        if place := self.layout.in_covariance.get(name):
            return self.covariance[place, place]
        return np.zeros_like(self.layout.blocks[name].covariance)

    def variances_of(self, name: str) -> list[float]:
        if not (place := self.layout.in_covariance.get(name)):
            return [0.0] * len(self.layout.blocks[name].covariance)
        variances: list[float] = self.covariance.diagonal()[place].tolist()
        return variances

    def scalar(self, name: str) -> float:
        """Give the mean of a block of one term."""
        return float(self.mean.item(self.layout.in_mean[name].start))

    def figures(self) -> dict[str, float]:
        """Give each labelled term that has a variance, with its sigma, and whatever else the blocks describe."""
        values = self.mean.tolist()
        variances = self.covariance.diagonal().tolist()
        figures = {}
        for place, label, sigma_label in self.layout.labels:
            if variances[place] > 0:
                figures[label] = values[place]
                figures[sigma_label] = math.sqrt(variances[place])
        for block in self.layout.describing:
            figures.update(block.figures(self))
        return figures
