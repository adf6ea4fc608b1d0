"""The paper's adaptation of R: measurement tuning by each innovation."""

import numpy as np

from relnav_filter.core.ukf import Innovation


def mtf(innovation: Innovation) -> Innovation:
    """R + diag(max(0, e^2 - diag S)), if tr(e e') >= tr S."""
    excess = innovation.residual**2 - innovation.covariance.diagonal()
    if excess.sum() < 0:
        return innovation
    return innovation.with_noise(innovation.noise + np.diag(np.maximum(excess, 0)))
