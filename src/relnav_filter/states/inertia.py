"""The inertia as five states: xx, yy, xy, xz and yz of the tensor scaled to a trace of one.

The scale is unobservable. The terms are the tensor's own, because the tumble constrains them almost linearly.
"""

import math

import numpy as np

from relnav_filter.core.blocks import Belief, Block, estimated_if
from relnav_filter.settings import FilterSettings
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import put, triple
from relnav_io.arrays import Array

INERTIA = "inertia"
INERTIA_TERMS = ("xx", "yy", "zz", "xy", "xz", "yz")
LABELS = tuple(f"inertia_{term}" for term in INERTIA_TERMS)
_FIGURES = (*LABELS, *(f"sd_{label}" for label in LABELS))
_UNKNOWN_SIGMA = 0.4
"""About a sphere, this spans every shape from a rod to a disc."""
_PLACES = ([0, 1, 0, 0, 1], [0, 1, 1, 2, 2])


class Inertia(Block):
    def __init__(self, settings: FilterSettings, stated: Array | None) -> None:
        """A target that is carried, or states no tensor, starts as a sphere."""
        if settings.inertia_kg_m2 is not None:
            stated = np.array(settings.inertia_kg_m2)
        share = settings.inertia_sigma
        if stated is None or settings.motion == "constant_rate":
            stated, share = np.eye(3), _UNKNOWN_SIGMA
        terms = stated[_PLACES] / np.trace(stated)
        super().__init__(INERTIA, terms, 0.0, role=estimated_if(settings.learn_inertia))
        self.covariance = spread(terms, share)
        self._stated = None if share == _UNKNOWN_SIGMA else stated
        self._share = share

    def make_axial(self, axis: Array, axial_share: float) -> None:
        """One term is then left: the share of the trace about the axis. A stated tensor overrides the one given."""
        if self._stated is not None:
            axial_share = float(axis @ self._stated @ axis / np.trace(self._stated))
        change = (1.5 * np.outer(axis, axis) - 0.5 * np.eye(3))[_PLACES]
        self.mean = np.eye(3)[_PLACES] / 3 + (axial_share - 1 / 3) * change
        self.covariance = (self._share * min(axial_share, 0.2)) ** 2 * np.outer(change, change)

    def constrain(self, belief: Belief) -> None:
        _make_possible(belief[INERTIA])

    def figures(self, belief: Belief) -> dict[str, float]:
        """Give six terms from the state's five: zz is what the other two leave of the trace."""
        xx, yy, *products = belief[INERTIA].tolist()
        covariance = belief.covariance_of(INERTIA)
        variances = covariance.diagonal().tolist()
        variances.insert(2, max(variances[0] + variances[1] + 2 * covariance.item(0, 1), 0.0))
        return dict(zip(_FIGURES, (xx, yy, 1 - xx - yy, *products, *map(math.sqrt, variances)), strict=True))


def spread(five: Array, share: float) -> Array:
    """The terms' covariance when each principal moment is wrong by that share, and the axes by about as many
    radians."""
    xx, yy, xy, xz, yz = five
    moments, axes = np.linalg.eigh([[xx, xy, xz], [xy, yy, yz], [xz, yz, 1 - xx - yy]])
    moments = np.maximum(moments, 1e-3)
    columns = []
    for i, j in zip(*np.triu_indices(3), strict=True):
        change = np.outer(axes[:, i], axes[:, j]) * np.sqrt(moments[i] * moments[j]) * share / 2
        columns.append((change + change.T)[_PLACES] - five * 2 * np.trace(change))
    return np.asarray(np.transpose(columns) @ columns)


@kernel
def _make_possible(terms: Array) -> None:
    xx, yy, _, xy, xz, yz = possible_tensor(terms, 0)
    put(terms, 0, (xx, yy, xy, xz, yz))


@kernel
def possible_tensor(values: Array, at: int) -> tuple[float, float, float, float, float, float]:
    """Give the tensor J of the five terms there as INERTIA_TERMS, blended with a sphere's enough to be a real body's.

    A body exists if no principal moment exceeds the other two together. So the largest eigenvalue of J - I / 3, here
    by the trigonometric solution of its cubic, may be at most 1 / 6.
    It stays a little below, so that J can be inverted.
    """
    a, b = values[at] - 1 / 3, values[at + 1] - 1 / 3
    c = -a - b
    xy, xz, yz = triple(values, at + 2)
    size = np.sqrt((a * a + b * b + c * c + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = a * (b * c - yz * yz) - xy * (xy * c - yz * xz) + xz * (xy * yz - b * xz)
    largest = 2 * size * np.cos(np.arccos(max(-1.0, min(determinant / (2 * size**3), 1.0))) / 3)
    keep = min((1 / 6 - 1e-4) / largest, 1.0)
    return keep * a + 1 / 3, keep * b + 1 / 3, keep * c + 1 / 3, keep * xy, keep * xz, keep * yz
