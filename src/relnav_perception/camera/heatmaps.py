"""Reading peaks off heat maps."""

import numpy as np

from relnav_io.arrays import Array

_AROUND = np.indices((5, 5)).reshape(2, -1) - 2


def peaks(logits: Array, *, each: int = 2, least: float = 0.12) -> tuple[Array, Array, Array, Array]:
    """The strongest peaks of (maps, h, w) logits: map, (column, row), variance in cells, and share of the map's mass.

    Beside its cells a map has one more class, of logit zero, which means 'not here'.
    """
    top = logits.max(axis=(1, 2), keepdims=True)
    mass = np.exp(np.maximum(logits - top, -30))
    mass /= mass.sum(axis=(1, 2), keepdims=True) + np.exp(np.minimum(-top, 30))
    mass, maps = np.pad(mass, ((0, 0), (2, 2), (2, 2))), np.arange(len(logits))
    found = []
    for _ in range(each):
        row, column = np.unravel_index(mass.reshape(len(mass), -1).argmax(axis=1), mass.shape[1:])
        rows = row.clip(2)[:, None] + _AROUND[0]
        columns = column.clip(2)[:, None] + _AROUND[1]
        near = mass[maps[:, None], rows, columns].astype(float) + 1e-300
        mass[maps[:, None], rows, columns] = 0
        weight, places = near.sum(axis=1), np.stack([columns, rows], axis=2) - 2
        centre = (near[:, :, None] * places).sum(axis=1) / weight[:, None]
        spread = (near * np.square(places - centre[:, None]).mean(axis=2)).sum(axis=1) / weight
        found.append((maps, centre, spread, weight))
    marker, centre, spread, weight = (np.concatenate(column) for column in zip(*found, strict=True))
    strong = weight >= least
    return marker[strong], centre[strong], spread[strong], weight[strong]
