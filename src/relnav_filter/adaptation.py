"""The paper's two adaptations, and the variational baseline."""

import numpy as np

from relnav_geometry.kernels import kernel
from relnav_geometry.linear import factor, inverse_of
from relnav_io.arrays import Array


@kernel
def mtf(innovation: Array, spread: Array, noise: Array, rows: Array) -> tuple[Array, float]:
    """R plus diag(max(0, e^2 - diag(spread + R))), if tr(e e') >= tr(spread + R).

    Also the factor by which tr(R) grew.
    """
    inflated, surprise, before, added = noise.copy(), 0.0, 0.0, 0.0
    for i in rows:
        excess = innovation[i] ** 2 - spread[i, i] - noise[i, i]
        inflated[i, i] += max(excess, 0.0)
        surprise = surprise + excess
        before = before + noise[i, i]
        added = added + max(excess, 0.0)
    return (inflated, 1 + added / before) if surprise >= 0 else (noise, 1.0)


@kernel
def printed_term(before: Array, predicted: Array, cross: Array) -> tuple[Array, bool]:
    """D (P- - P) D', and whether the covariance stays valid with it. P- - P is indefinite, so it may not."""
    term = cross @ (predicted - before) @ cross.T
    term = (term + term.T) / 2
    return term, bool(factor(predicted + term)[1] < 1e-9 and np.isfinite(term.sum()))


def repaired_term(before: Array, predicted: Array, cross: Array, noise: Array) -> Array:
    """G (P- - P) G' with the smoother's gain G, projected onto the positive semi-definite cone.

    The projection keeps the growing half of what is mostly a rotation of P, and so feeds on itself and grows without
    bound. The guard is that no variance gains more than the step's own Q gave the velocity and rate: see the docs.
    """
    gain, scale = cross @ inverse_of(predicted), np.sqrt(predicted.diagonal()) + 1e-150
    values, vectors = np.linalg.eigh(gain @ (predicted - before) @ gain.T / np.outer(scale, scale))
    root = vectors * np.sqrt(np.maximum(values, 0)) * scale[:, None]
    term = root @ root.T
    driven = [3, 4, 5, 9, 10, 11]
    return np.asarray(term * min(1.0, (noise.diagonal()[driven] / (term.diagonal()[driven] + 1e-300)).min()))


@kernel
def variational_noise(noise: Array, predicted: Array, updated: Array, correction: Array, memory: float) -> Array:
    """One variational Bayes sweep for an inverse-Wishart Q that forgets: the mean moves toward E[w w' | z]."""
    gain = noise @ inverse_of(predicted)
    learnt = gain @ (np.outer(correction, correction) - predicted + updated) @ gain.T
    return np.asarray(noise + (learnt + learnt.T) / (2 * (memory + 1)))
