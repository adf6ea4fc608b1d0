"""What global registration needs to know of a mesh. It is worked out once and kept on disk."""

import hashlib
import logging
import os
import zipfile
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from relnav_geometry.pose import Pose
from relnav_geometry.symmetry import EQUAL
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import replacing
from relnav_perception.lidar.icp import tracing
from relnav_perception.lidar.icp.field import Field, align, cell_for, lay_out
from relnav_perception.lidar.icp.rays import evenly, lengths
from relnav_perception.lidar.search.pairs import Pairs, tabulate
from relnav_perception.lidar.surface import Surface

FORMAT_VERSION = 1
_CELLS = 1_500_000
"""Of the distance field. They take 6 MB, and resolve a hundredth of a compact target."""
_SAMPLES = _CELLS // 10
"""Several for each cell that the surface passes through."""
_PAIRED_POINTS = 2000
"""They set the search's step, at about a twentieth of the breadth. The table of pairs grows with their square."""
_ESCAPE_RAYS = 5
"""One along the normal and four aslant. A point from which none escapes is inside, or seldom seen."""
_MARGIN = 0.2
"""Of the field around the mesh, as a share of the breadth. It holds all that is nearby."""
_KEPT_FILES = 16
"""Each takes up to some tens of megabytes of the cache."""


@dataclass(frozen=True, eq=False)
class Atlas:
    field: Field
    pairs: Pairs

    @property
    def step_m(self) -> float:
        return float(self.pairs.steps_m[0])

    def is_symmetry(self, first: Pose, second: Pose) -> bool:
        """Whether the mesh fills the same space at two poses, once their small errors are taken out."""
        R = second.R_frame_target.T
        between = np.column_stack([R @ first.R_frame_target, R @ (first.position_m - second.position_m)])
        samples, cell_m = self.field.samples, self.field.cell_m
        few = samples[evenly(len(samples), 300), :3]
        aligned, scores = align(self.field, between[None], few, 0 * few, cell_m * np.array([4.0, 3, 2, 1, 1]))
        if scores[0] < 0.8 * len(few):
            return False
        change_m = lengths(few @ (aligned[0] - between)[:, :3].T + (aligned[0] - between)[:, 3]).mean()
        distances_m = self.field.distances_m(samples[:, :3] @ aligned[0, :, :3].T + aligned[0, :, 3])
        return bool(change_m < 3 * self.step_m and np.mean(distances_m > cell_m) < EQUAL.differing)


def _outside(surface: Surface, thin_m: float) -> Array:
    """Even samples of the surface, as `Field` holds them, once for each side that can be seen from afar.

    Rays tell the outside, since neither the winding of a mesh's faces nor its being closed can be relied on.
    """
    rng = np.random.default_rng(0)
    shares = np.cumsum(surface.areas_m2) / surface.area_m2
    faces = surface.tree.faces[np.searchsorted(shares, (np.arange(_SAMPLES) + 0.5) / _SAMPLES)]
    u = rng.random((_SAMPLES, 2))
    u[u.sum(axis=1) > 1] = 1 - u[u.sum(axis=1) > 1]
    points = np.tile(faces[:, :3] + u[:, :1] * faces[:, 3:6] + u[:, 1:] * faces[:, 6:9], (2, 1))
    normals = np.vstack([faces[:, 9:], -faces[:, 9:]])
    lifted = points + 1e-5 * surface.size_m * normals
    hidden = np.arange(len(points))
    for attempt in range(_ESCAPE_RAYS):
        aside = rng.normal(size=(len(hidden), 3))
        directions = normals[hidden] + min(attempt, 0.95) * aside / lengths(aside)[:, None]
        hidden = hidden[tracing.sound(surface.tree, lifted[hidden], directions / lengths(directions)[:, None])[1] >= 0]
    points, normals = np.delete(points, hidden, axis=0), np.delete(normals, hidden, axis=0)
    # From just behind a thin place, a ray leaves the mesh one way and soon meets it the other.
    behind = points - thin_m * normals
    thin = tracing.sound(surface.tree, behind, -normals)[1] < 0
    return np.column_stack([points, normals, thin])


def one_a_cell(points: Array, normals: Array, step_m: float) -> Array:
    """Indices of one point for each cell of a grid and each way that the surface faces there."""
    cells = np.floor((points - points.min(axis=0)) / step_m).astype(np.int64)
    way = np.argmax(np.hstack([normals, -normals]), axis=1)
    central = np.argsort(np.square((points - points.min(axis=0)) / step_m - cells - 0.5).sum(axis=1), kind="stable")
    keys = 6 * (cells @ (1, 2**19, 2**38)) + way
    return np.sort(central[np.unique(keys[central], return_index=True)[1]])


def _survey(surface: Surface) -> Atlas:
    half_m = surface.half_sides_m + _MARGIN * surface.breadth_m
    samples = _outside(surface, 1.5 * cell_for(2 * half_m, _CELLS))
    step_m = surface.spacing_m(_PAIRED_POINTS / 4)
    few = samples[evenly(len(samples), 30 * _PAIRED_POINTS)]
    for _ in range(3):
        step_m *= np.sqrt(len(one_a_cell(few[:, :3], few[:, 3:6], step_m)) / _PAIRED_POINTS)
    paired = few[one_a_cell(few[:, :3], few[:, 3:6], step_m)]
    pairs = tabulate(paired[:, :3], paired[:, 3:6], step_m, 2 * surface.radius_m)
    return Atlas(lay_out(samples, surface.centre_m - half_m, 2 * half_m, _CELLS), pairs)


def _path(surface: Surface) -> Path:
    folder = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "relnav" / "meshes"
    return folder / f"{hashlib.sha256(surface.tree.faces.tobytes()).hexdigest()[:32]}.{FORMAT_VERSION}.npz"


@lru_cache(maxsize=4)
def atlas_of(surface: Surface) -> Atlas:
    """A cache that cannot be read is made again, and one that cannot be written is done without."""
    path = _path(surface)
    with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile), path.open("rb") as file:
        stored = np.load(file)
        return Atlas(Field(*(stored[name] for name in Field._fields)), Pairs(*(stored[name] for name in Pairs._fields)))
    logging.getLogger("relnav").warning("preparing the mesh for a search in clouds, once; this takes some seconds")
    atlas = _survey(surface)
    with suppress(OSError, InputError):
        with replacing(path) as scratch, scratch.open("wb") as out:
            np.savez(out, **atlas.field._asdict(), **atlas.pairs._asdict())
        for old in sorted(path.parent.glob("*.npz"), key=lambda kept: kept.stat().st_mtime)[:-_KEPT_FILES]:
            old.unlink()
    return atlas
