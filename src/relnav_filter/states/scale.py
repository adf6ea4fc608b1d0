"""The target's true size over its drawn one, and the factor on every range that a LiDAR measures.

Markers, hinges and the centre of mass stay in the mesh's units, and are multiplied by the first. Neither term has a
variance until the target's file gives one or a LiDAR refutes the size. Then both get one, since a LiDAR sees only
their product.
"""

from collections.abc import Mapping

import numpy as np

from relnav_filter.core.blocks import Belief, Block, estimated_if
from relnav_filter.states import centre_of_mass
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS
from relnav_io.arrays import Array

SCALE, LABEL = "scale", "target_scale"
OF_TARGET, OF_RANGES = 0, 1
RANGE_SIGMA = 0.002
"""Of a LiDAR's own scale: what its clock and its angular encoders are good to."""
FOUND_SIGMA = 0.01
"""The sigma that a scale starts with once it has been found. The models are linear within it."""


class Scale(Block):
    outlives_track = False

    def __init__(self, *, estimated: bool) -> None:
        super().__init__(SCALE, [1.0, 1.0], 0.0, role=estimated_if(estimated), labels=[LABEL])

    def figures(self, belief: Belief) -> dict[str, float]:
        """Give the centre of mass in metres, where that differs from the mesh's units."""
        if not is_free(belief) or belief.layout.blocks[CENTRE_OF_MASS].role == "fixed":
            return {}
        centre, scale = belief[CENTRE_OF_MASS], of_target(belief)
        variances = scale**2 * belief.covariance_of(CENTRE_OF_MASS).diagonal() + (sigma(belief) * centre) ** 2
        names = [*centre_of_mass.LABELS, *(f"sd_{label}" for label in centre_of_mass.LABELS)]
        return dict(zip(names, [*(scale * centre).tolist(), *np.sqrt(variances).tolist()], strict=True))


def covariance(target_sigma: float) -> Array:
    """Give the block's covariance for that sigma of the target's size, which may be zero."""
    return np.diag([target_sigma**2, RANGE_SIGMA**2 if target_sigma else 0.0])


def of_target(belief: Belief) -> float:
    return float(belief[SCALE][OF_TARGET])


def apparent(belief: Belief) -> float:
    """Give the target's scale as a LiDAR sees it."""
    target, ranges = belief[SCALE].tolist()
    return float(target * ranges)


def sigma(belief: Belief) -> float:
    return float(belief.covariance_of(SCALE)[OF_TARGET, OF_TARGET] ** 0.5)


def is_free(belief: Belief) -> bool:
    return bool(belief.covariance_of(SCALE)[OF_TARGET, OF_TARGET] > 0)


def published(figures: Mapping[str, float]) -> tuple[float, float]:
    """Give the target's scale and its sigma, from an estimate's figures."""
    return figures.get(LABEL, 1.0), figures.get(f"sd_{LABEL}", 0.0)
