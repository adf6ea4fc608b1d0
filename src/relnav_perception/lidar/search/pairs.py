"""Seeds for a pose by voting with point pair features (Drost et al.).

Two points with normals have four numbers that no rigid motion changes. A pair of the scan looks up the mesh's pairs
with the same four, and each of those votes for a place of the first point on the mesh and a turn about its normal.
"""

from typing import NamedTuple

import numpy as np

from relnav_geometry.kernels import tight_loop
from relnav_io.arrays import Array

_ELEVATIONS, _TILTS, _AZIMUTHS = 13, 9, 12
"""Bins, each centred on the right angles that craft are full of."""
_TURNS = 32
"""Bins of 11 degrees about the normal, from where ICP converges."""
_FULLEST_BIN = 1500
"""Pairs on one plane are very many and say little, so their bins are thinned to this."""
_PEAKS = 4
"""Poses for each reference point. A face of a box fits in four ways."""


class Pairs(NamedTuple):
    """The mesh's pairs, sorted by their features."""

    points_m: Array
    frames: Array
    """For each point, three axes as rows. The first is its normal."""
    steps_m: Array
    """The step of the distances, and the greatest distance."""
    starts: Array
    entries: Array
    """The first point's index times 256, plus the second's bearing about its normal in 256ths of a turn."""


def _frames(normals: Array) -> Array:
    across = np.cross(normals, np.eye(3)[np.argmin(abs(normals), axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    return np.stack([normals, across, np.cross(normals, across)], axis=1)


def _features(firsts: Array, frames: Array, points: Array, normals: Array, steps_m: Array) -> tuple[Array, Array]:
    """For each first point and each point, the features' bin (-1 if too near or too far) and the bearing."""
    axes = frames.astype(np.float32).transpose(1, 0, 2)
    x, y, z = axes @ points.astype(np.float32).T - np.einsum("kfi,fi->kf", axes, firsts)[..., None].astype(np.float32)
    nx, ny, nz = axes @ normals.astype(np.float32).T
    distance, bearing = np.sqrt(x * x + y * y + z * z) + 1e-30, np.arctan2(z, y)
    elevation = np.rint(np.arccos(np.clip(x / distance, -1, 1)) * ((_ELEVATIONS - 1) / np.pi))
    tilt = np.rint(np.arccos(np.clip(nx, -1, 1)) * ((_TILTS - 1) / np.pi))
    azimuth = np.rint((np.arctan2(nz, ny) - bearing) * (_AZIMUTHS / (2 * np.pi))).astype(np.int32) % _AZIMUTHS
    azimuth[(tilt == 0) | (tilt == _TILTS - 1)] = 0
    step_m, farthest_m = steps_m.tolist()
    keys = ((np.rint(np.minimum(distance, farthest_m) / step_m) * _ELEVATIONS + elevation) * _TILTS + tilt).astype(
        np.int32
    )
    keys = np.where((distance > 1.5 * step_m) & (distance < farthest_m), keys * _AZIMUTHS + azimuth, -1)
    return keys, np.floor(bearing * (128 / np.pi)).astype(np.int32) % 256


def tabulate(points: Array, normals: Array, step_m: float, farthest_m: float) -> Pairs:
    frames, steps_m = _frames(normals), np.array([step_m, farthest_m])
    blocks = np.array_split(np.arange(len(points)), len(points) // 100 + 1)
    features = [_features(points[rows], frames[rows], points, normals, steps_m) for rows in blocks]
    keys, bearings = (np.vstack(column) for column in zip(*features, strict=True))
    entries = (bearings + 256 * np.arange(len(points), dtype=np.int32)[:, None])[keys >= 0]
    keys = keys[keys >= 0]
    bins = (round(farthest_m / step_m) + 2) * _ELEVATIONS * _TILTS * _AZIMUTHS
    kept = np.random.default_rng(0).random(len(keys)) * np.bincount(keys)[keys] < _FULLEST_BIN
    keys, entries = keys[kept], entries[kept]
    starts = np.concatenate([[0], np.cumsum(np.bincount(keys, minlength=bins))])
    return Pairs(points, frames, steps_m, starts, entries[np.argsort(keys, kind="stable")])


@tight_loop
def _vote(keys: Array, bearings: Array, starts: Array, entries: Array, votes: Array) -> None:
    for i in range(len(keys)):
        if keys[i] >= 0:
            for k in range(starts[keys[i]], starts[keys[i] + 1]):
                entry = entries[np.uint64(k)]
                turn = ((entry - bearings[i]) & 255) * _TURNS >> 8
                votes[np.uint64((entry >> 8) * _TURNS + turn)] += 1


@tight_loop
def _pair_bins(votes: Array) -> None:
    """Each turn gains the next one's votes, since a peak may straddle two bins."""
    for place in range(len(votes)):
        first = votes[place, 0]
        for turn in range(_TURNS - 1):
            votes[place, turn] += votes[place, turn + 1]
        votes[place, _TURNS - 1] += first


@tight_loop
def _clear_around(votes: Array, peak: int, points_m: Array, frames: Array, reach_m: float) -> None:
    """So that the next peak is another pose, and not this one's neighbour."""
    place, turn = peak // _TURNS, peak % _TURNS
    for other in range(len(votes)):
        cosine = square = 0.0
        for i in range(3):
            cosine += frames[other, 0, i] * frames[place, 0, i]
            square += (points_m[other, i] - points_m[place, i]) ** 2
        if cosine > 0.9 and square < reach_m**2:
            for near in range(turn - 3, turn + 4):
                votes[other, near % _TURNS] = 0


def seeds(pairs: Pairs, points: Array, normals: Array, firsts: Array) -> Array:
    """(n, 3, 4) T_target_sensor: the best few for each of the scan's points that `firsts` indexes."""
    frames = _frames(normals[firsts])
    keys, bearings = _features(points[firsts], frames, points, normals, pairs.steps_m)
    peaks = np.empty((len(firsts), _PEAKS), np.int64)
    votes = np.empty((len(pairs.points_m), _TURNS), np.int16)
    for k in range(len(firsts)):
        votes.fill(0)
        _vote(keys[k], bearings[k], pairs.starts, pairs.entries, votes.ravel())
        _pair_bins(votes)
        for peak in range(_PEAKS):
            peaks[k, peak] = votes.argmax()
            _clear_around(votes, peaks[k, peak], pairs.points_m, pairs.frames, 4 * pairs.steps_m[0])
    places, turns = np.divmod(peaks.ravel(), _TURNS)
    cosine, sine = np.cos((turns + 1) * 2 * np.pi / _TURNS), np.sin((turns + 1) * 2 * np.pi / _TURNS)
    about_normal = np.zeros((len(places), 3, 3))
    about_normal[:, 0, 0] = 1
    about_normal[:, 1:, 1:] = np.moveaxis(np.array([[cosine, -sine], [sine, cosine]]), 2, 0)
    R = pairs.frames[places].transpose(0, 2, 1) @ about_normal @ frames.repeat(_PEAKS, axis=0)
    shifts = pairs.points_m[places] - np.einsum("nij,nj->ni", R, points[firsts].repeat(_PEAKS, axis=0))
    return np.concatenate([R, shifts[:, :, None]], axis=2)
