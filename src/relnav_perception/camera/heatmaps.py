"""Reading peaks off heat maps."""

import numpy as np

from relnav_io.arrays import Array

_RADIUS = 2
"""A peak is averaged over the cells this near, which is over three sigmas of the peaks that the network is taught."""


def peaks(logits: Array, *, each: int = 2, least: float = 0.12) -> tuple[Array, Array, Array, Array]:
    """Find the `each` strongest peaks of each of (maps, h, w) logits, and keep those with `least` of their map's mass.

    Return each peak's map, (column, row), variance in square cells and share of the mass.
    Beside its cells a map has one more class, of logit zero, which means 'not here'.
    """
    top = logits.max(axis=(1, 2), keepdims=True)
    mass = np.exp(np.maximum(logits - top, -30))
    mass /= mass.sum(axis=(1, 2), keepdims=True) + np.exp(np.minimum(-top, 30))
    mass = np.pad(mass, ((0, 0), (_RADIUS, _RADIUS), (_RADIUS, _RADIUS)))
    maps = np.arange(len(logits))
    down, across = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1)
    found = []
    for _ in range(each):
        row, column = np.unravel_index(mass.reshape(len(mass), -1).argmax(axis=1), mass.shape[1:])
        rows = row.clip(_RADIUS)[:, None] + down
        columns = column.clip(_RADIUS)[:, None] + across
        near = mass[maps[:, None], rows, columns].astype(float) + 1e-300
        mass[maps[:, None], rows, columns] = 0
        weight = near.sum(axis=1)
        places = np.stack([columns, rows], axis=2) - _RADIUS
        centre = (near[:, :, None] * places).sum(axis=1) / weight[:, None]
        spread = (near * np.square(places - centre[:, None]).mean(axis=2)).sum(axis=1) / weight
        found.append((maps, centre, spread, weight))
    marker, centre, spread, weight = (np.concatenate(column) for column in zip(*found, strict=True))
    strong = weight >= least
    return marker[strong], centre[strong], spread[strong], weight[strong]
