"""State blocks, the vector that is laid out from them, and a Gaussian belief over it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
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

    @property
    def duration_s(self) -> float:
        return self.end - self.start


class Block:
    """A named part of the state. As it stands it is a vector that walks at random; a subclass overrides what differs.

    A block on a manifold has more numbers in its mean than its covariance has rows, and gives `plus` and `minus`.
    """

    outlives_track = True
    """Whether a new track inherits what the last one learnt of it."""

    def __init__(
        self,
        name: str,
        mean: ArrayLike,
        sigma: ArrayLike,
        *,
        walk: ArrayLike = 0.0,
        role: Role = "estimated",
        labels: Sequence[str] = (),
    ) -> None:
        """`walk` is per root second. `labels` name the terms in the status, where each also gets an `sd_`."""
        self.name = name
        self.role = role
        self.labels = labels
        self.mean = np.array(mean, float, ndmin=1)
        self.covariance = np.diag(np.square(sigma) * np.ones(len(self.mean)))
        self.power = np.diag(np.square(walk) * np.ones(len(self.mean)))

    def plus(self, values: Array, errors: Array, at: int, error_at: int) -> None:
        """Move this block in each row of `values` by that row of `errors`, in place. It starts at those columns."""
        raise NotImplementedError

    def minus(self, values: Array, reference: Array, errors: Array, at: int, error_at: int) -> None:
        """The inverse: for each row of `values`, write the error that takes `reference` to it."""
        raise NotImplementedError

    def propagate(self, points: "States", step: Step) -> None:
        """Move this block of each sigma point over the step, in place."""

    def noise(self, belief: "Belief", step: Step) -> Array:
        """This block's part of Q."""
        return self.power * step.duration_s

    def constrain(self, belief: "Belief") -> None:
        """After an update, put this block's mean back among its possible values, in place."""

    def figures(self, value: Array, covariance: Array) -> dict[str, float]:
        figures = {}
        for label, term, variance in zip(self.labels, value.tolist(), covariance.diagonal().tolist(), strict=False):
            if variance > 0:
                figures[label] = term
                figures[f"sd_{label}"] = math.sqrt(variance)
        return figures


def _places(sizes: Mapping[str, int]) -> dict[str, slice]:
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}


class Layout:
    """Vectors come first, then manifolds, then what is fixed. So the vectors have the same places in the mean and in
    the covariance, and take one addition between them."""

    def __init__(self, blocks: Iterable[Block]) -> None:
        ordered = sorted(blocks, key=lambda block: (block.role == "fixed", len(block.mean) != len(block.covariance)))
        self.blocks = {block.name: block for block in ordered}
        if len(self.blocks) < len(ordered):
            raise ValueError("two state blocks have one name")
        self.free = [block for block in ordered if block.role != "fixed"]
        self.in_mean = _places({block.name: len(block.mean) for block in ordered})
        self.in_covariance = _places({block.name: len(block.covariance) for block in self.free})
        self.size = sum(len(block.covariance) for block in self.free)
        self.considered = self.indices(block.name for block in self.free if block.role == "considered")
        curved = [block for block in self.free if len(block.mean) != len(block.covariance)]
        self._curved = [
            (block, self.in_mean[block.name].start, self.in_covariance[block.name].start) for block in curved
        ]
        self._flat = self.size - sum(len(block.covariance) for block in curved)
        self.moving = self._overriding("propagate")
        self.constrained = self._overriding("constrain")
        self.labelled = [block for block in self.free if block.labels]
        self._noisy = self._overriding("noise")
        self._walks = self.diagonal_of({block.name: block.power for block in self.free if block not in self._noisy})

    def _overriding(self, method: str) -> list[Block]:
        """Most blocks are constants or walks, and a call to each would be a large part of a step."""
        return [block for block in self.free if getattr(type(block), method) is not getattr(Block, method)]

    def noise(self, belief: "Belief", step: Step) -> Array:
        """Q."""
        noise = self._walks * step.duration_s
        for block in self._noisy:
            place = self.in_covariance[block.name]
            noise[place, place] = block.noise(belief, step)
        return noise

    def indices(self, names: Iterable[str]) -> Array:
        """The places in the covariance of those blocks, less the fixed ones."""
        every = range(self.size)
        return np.array([i for name in names for i in every[self.in_covariance.get(name, slice(0))]], int)

    def diagonal_of(self, parts: Mapping[str, Array]) -> Array:
        """A covariance with those blocks on its diagonal. Parts for fixed blocks are passed over."""
        covariance = np.zeros((self.size, self.size))
        for name, part in parts.items():
            if place := self.in_covariance.get(name):
                covariance[place, place] = part
        return covariance

    def prior(self) -> "Belief":
        mean = np.concatenate([block.mean for block in self.blocks.values()])
        return Belief(self, mean, self.diagonal_of({block.name: block.covariance for block in self.free}))

    def plus(self, mean: Array, errors: Array) -> Array:
        values = offset_rows(mean, errors, self._flat)
        for block, at, error_at in self._curved:
            block.plus(values, errors, at, error_at)
        return values

    def minus(self, values: Array, reference: Array) -> Array:
        errors = row_offsets(values, reference, self._flat, self.size)
        for block, at, error_at in self._curved:
            block.minus(values, reference, errors, at, error_at)
        return errors


@dataclass(slots=True, eq=False)
class States:
    """Whole state vectors, a row each. `states[name]` is a view of one block in all of them."""

    layout: Layout
    values: Array

    def __getitem__(self, name: str) -> Array:
        return self.values[:, self.layout.in_mean[name]]

    def copies(self, *names: str) -> list[Array]:
        """Contiguous ones, as a kernel takes them."""
        values, places = self.values, self.layout.in_mean
        return [values[:, places[name]].copy() for name in names]


@dataclass(slots=True, eq=False)
class Belief:
    """`belief[name]` is a view of one block's mean."""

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

    def inflated(self, added: Mapping[str, Array]) -> "Belief":
        return Belief(self.layout, self.mean, self.covariance + self.layout.diagonal_of(added))

    def figures(self) -> dict[str, float]:
        figures: dict[str, float] = {}
        for block in self.layout.labelled:
            figures |= block.figures(self[block.name], self.covariance_of(block.name))
        return figures
