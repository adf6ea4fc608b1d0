"""The true focal length over the stated one."""

import numpy as np

from relnav_filter.core.blocks import Belief, Block, estimated_if
from relnav_filter.settings import SensorCalibration
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_filter.states.translation import BURN_S
from relnav_filter.tracking.revision import Hypothesis, Inflation

SIGMA = 0.004
"""What a calibration with a checkerboard leaves, with the changes of launch and temperature."""
MOST_SHARE = 0.1
"""The physical bound. A focal length that is further off is of another lens, or of another size of image."""


def block_name(camera: str) -> str:
    return f"{camera}/lens"


def lens(camera: str, label: str, stated: SensorCalibration, *, is_datum: bool, estimated: bool) -> Block:
    """With no sigma given, the datum's has no variance until clouds come, since only they give the scale."""
    sigma = stated.focal_sigma
    if sigma is None:
        sigma = 0.0 if is_datum else SIGMA
    role = estimated_if(estimated and stated.focal_sigma != 0)
    return Block(
        block_name(camera), stated.focal_scale, sigma, role=role, labels=[label], bounds=max(MOST_SHARE, 4 * sigma)
    )


def freed(belief: Belief, camera: str) -> Inflation | None:
    """Give the focal length its variance, if it still has none. What was learnt with it as stated is opened too."""
    name = block_name(camera)
    if belief.layout.blocks[name].role != "estimated" or belief.covariance_of(name).any():
        return None
    share = 3 * SIGMA
    shift_m = share * motion.range_m(belief)
    added = {name: np.array([[SIGMA**2]]), MOTION: motion.isotropic(shift_m, shift_m / BURN_S, share, share / BURN_S)}
    return Inflation(Hypothesis("a wrong scale", (name, MOTION)), added)
