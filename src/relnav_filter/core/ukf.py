"""The unscented transform and the Kalman update, plain or iterated.

Sums are taken about the central sigma point. That equals the textbook's weighted sums, but every term is positive
semi-definite even when the central weight is negative, and a state without variance needs no sigma points.

The transform is marginalised: only the blocks that a function reads get sigma points, and all others follow from
their covariance with those. That is exact, and it makes a step's cost depend little on the number of sensors.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from relnav_filter.core.blocks import Belief, States, Step
from relnav_filter.core.kernels import (
    NumericalError,
    cholesky,
    corrected,
    factor_of_sum,
    innovated,
    is_sound,
    largest_ratio,
    moments,
    precision_of,
    predicted,
    sigma_errors,
    whitened_gain,
)
from relnav_geometry.linear import pick
from relnav_io.arrays import Array

__all__ = ["Innovation", "Measurement", "NumericalError", "Unscented", "cholesky", "precision_of"]

_NEGLIGIBLE = 0.01
"""Of a measurement's variance: less nonlinearity needs no iteration, and a smaller step ends it."""
_MOST_ITERATIONS = 8
"""Gauss-Newton converges in two or three when it converges at all."""
_DIFFERENCE_SIGMAS = 0.01
"""The step of the central differences: far inside the prior, and far above rounding."""


@dataclass(slots=True, eq=False)
class Measurement:
    """z = h(x) + v."""

    value: Array
    noise: Array
    """R."""
    predict: Callable[[States], Array]
    """h, with a row for each state."""
    blocks: tuple[str, ...] | None = None
    """The blocks that h reads. Left out, all of them."""


@dataclass(slots=True, eq=False)
class Innovation:
    """The rows of a measurement that are in use, against what a belief predicts for them."""

    measurement: Measurement
    rows: Array
    residual: Array
    noise: Array
    """R, as adapted."""
    spread: Array
    """The prediction's covariance, without R."""
    root: Array
    """The columns of L, with P = L L', that move what the measurement reads."""
    jacobian: Array
    """H L, transposed."""
    curvature: float
    """The share of each row's predicted variance that stands for terms of second order."""
    _factor: Array | None = field(default=None, init=False)

    @property
    def covariance(self) -> Array:
        """S."""
        total: Array = self.spread + self.noise
        return total

    @property
    def factor(self) -> Array:
        """U, with U'U = S. The gate and the update share it."""
        if self._factor is None:
            self._factor = factor_of_sum(self.spread, self.noise)
        return self._factor

    def rows_of(self, matrix: Array) -> Array:
        """Give the rows in use of a matrix that has one for each row of the measurement."""
        return np.ascontiguousarray(matrix) if len(matrix) == len(self.rows) else matrix.take(self.rows, axis=0)

    def take(self, kept: Array) -> "Innovation":
        return Innovation(
            self.measurement,
            self.rows[kept],
            self.residual[kept],
            pick(self.noise, kept),
            pick(self.spread, kept),
            self.root,
            self.jacobian.take(kept, axis=1),
            self.curvature,
        )

    def with_noise(self, noise: Array) -> "Innovation":
        return Innovation(
            self.measurement, self.rows, self.residual, noise, self.spread, self.root, self.jacobian, self.curvature
        )


class Unscented:
    def __init__(
        self, alpha: float, beta: float, kappa: float, curvature: Callable[[Belief], float] | None = None
    ) -> None:
        """`curvature` gives the share of a predicted variance that sigma points along the axes miss.

        With it, the update is iterated whenever that share matters.
        """
        self._alpha = alpha
        self._kappa = kappa
        self._shift_weight = beta - alpha**2
        self._curvature = curvature
        self.repairs = 0

    def predict(self, belief: Belief, step: Step, noise: Array) -> tuple[Belief, Callable[[], Array]]:
        """Give the belief after the step, and a function for its cross-covariance D with the belief before."""
        layout, moved = belief.layout, belief.layout.moved
        root, points, reach = self._sigma_points(belief, layout.driving)
        for block in layout.moving:
            block.propagate(points, step)
        centre = points.values[0]
        changes = layout.minus(points.values, centre)
        decay, decay_of_mean, _ = layout.transition(step.duration_s)
        terms = belief.covariance, root.T, changes, reach, self._shift_weight, moved, decay, noise
        shift, covariance, moved_cross = predicted(*terms)
        mean = layout.plus(centre, shift)[0] * decay_of_mean

        def cross() -> Array:
            whole = belief.covariance.copy()
            whole[:, moved] = moved_cross.T
            return np.asarray(whole * decay)

        return _checked(Belief(layout, mean, covariance)), cross

    def transform(
        self, belief: Belief, function: Callable[[States], Array], blocks: tuple[str, ...]
    ) -> tuple[Array, Array]:
        """Give the mean and the covariance of a function of those blocks."""
        _, points, reach = self._sigma_points(belief, belief.layout.indices(*blocks))
        return moments(np.ascontiguousarray(function(points)), reach, self._shift_weight)[:2]

    def innovation(self, belief: Belief, measurement: Measurement) -> Innovation:
        places = belief.layout.indices(*(measurement.blocks or belief.layout.blocks))
        root, points, reach = self._sigma_points(belief, places)
        values = np.ascontiguousarray(measurement.predict(points), float)
        measured, count = np.ascontiguousarray(measurement.value, float), values.shape[1]
        if measured.shape != (count,) or measurement.noise.shape != (count, count):  # the kernels check no bounds
            raise ValueError("a measurement's value, its noise and its prediction differ in size")
        curvature = self._curvature(belief) if self._curvature else 0.0
        rows, residual, spread, jacobian = innovated(measured, values, reach, self._shift_weight, curvature)
        return Innovation(measurement, rows, residual, measurement.noise, spread, root, jacobian, curvature)

    def again(self, belief: Belief, earlier: Innovation) -> Innovation:
        """The same rows and noise against another belief."""
        return self.innovation(belief, earlier.measurement).take(earlier.rows).with_noise(earlier.noise)

    def update(self, belief: Belief, innovation: Innovation) -> tuple[Belief, Array]:
        """The posterior, and the correction that led to it."""
        layout, root = belief.layout, innovation.root
        gain, step = whitened_gain(innovation.jacobian, innovation.factor, innovation.residual)
        if innovation.curvature * largest_ratio(innovation.spread, innovation.noise) > _NEGLIGIBLE:
            gain, step = _iterate(belief, innovation, step)
        error, covariance = corrected(belief.covariance, root.T, gain, step, layout.considered)
        posterior, correction = Belief(layout, layout.plus(belief.mean, error)[0], covariance), error[0]
        for block in layout.constrained:
            block.constrain(posterior)
        return _checked(posterior), correction

    def _sigma_points(self, belief: Belief, places: Array) -> tuple[Array, States, float]:
        root, errors, reach, deficit = sigma_errors(belief.covariance, places, self._alpha, self._kappa)
        self.repairs += deficit > 1e-9
        return root.T, States(belief.layout, belief.layout.plus(belief.mean, errors)), reach


def _iterate(belief: Belief, innovation: Innovation, step: Array) -> tuple[Array, Array]:
    """Gauss-Newton on the posterior, as in the iterated Kalman filter, with central differences for H."""
    measurement, root, rows = innovation.measurement, innovation.root, innovation.rows
    offsets = _DIFFERENCE_SIGMAS * np.concatenate([np.zeros((1, len(root))), root.T, -root.T])
    for _ in range(_MOST_ITERATIONS):
        points = States(belief.layout, belief.layout.plus(belief.mean, root @ step + offsets))
        values = measurement.predict(points)[:, rows]
        ahead, behind = np.split(values[1:], 2)
        jacobian = (ahead - behind) / (2 * _DIFFERENCE_SIGMAS)
        residual = measurement.value[rows] - values[0] + step @ jacobian
        before = step
        factor = cholesky(jacobian.T @ jacobian + innovation.noise)
        gain, step = whitened_gain(np.ascontiguousarray(jacobian), factor, residual)
        if (np.square((step - before) @ jacobian) / innovation.noise.diagonal()).max() < _NEGLIGIBLE:
            break
    return gain, step


def _checked(belief: Belief) -> Belief:
    if not is_sound(belief.mean, belief.covariance):
        raise NumericalError
    return belief
