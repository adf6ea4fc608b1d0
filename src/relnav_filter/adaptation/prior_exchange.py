"""Another prior for some states, after the data has been fused."""

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_io.arrays import Array


def exchanged(belief: Belief, places: slice, prior_mean: Array | float, variance: float, wanted: float) -> Belief:
    """To exchange a prior is to fuse its mean once more, with the information 1 / wanted - 1 / variance.

    That may be negative, and it keeps every correlation. The places must be those of a vector's terms.
    """
    cross, information = belief.covariance[places], 1 / wanted - 1 / variance
    gain = (information * np.linalg.inv(np.eye(len(cross)) + information * cross[:, places])).dot(cross)
    mean = belief.layout.plus(belief.mean, (prior_mean - belief.mean[places])[None].dot(gain))[0]
    change = cross.T.dot(gain / 2)
    return Belief(belief.layout, mean, belief.covariance - (change + change.T))
