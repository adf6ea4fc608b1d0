"""What a renderer is asked to draw."""

from dataclasses import dataclass

import numpy as np

from relnav_geometry.mesh import FINISHES, Mesh
from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array

ALBEDO, SPECULAR, SHININESS, CRINKLE, MOTTLE, SEAM_ALBEDO, SEAM_PITCH, GRAIN = range(8)
"""Columns of a material. SEAM_PITCH and GRAIN are in metres; a pitch of zero means no seams."""

_NOMINAL = {
    "foil": (0.38, 0.35, 25.0, 0.35, 0.25, 0.0, 0.0, 0.12),
    "paint": (0.75, 0.05, 10.0, 0.0, 0.04, 0.0, 0.0, 0.3),
    "cells": (0.10, 0.30, 120.0, 0.02, 0.10, 0.3, 0.5, 0.5),
    "metal": (0.40, 0.40, 40.0, 0.05, 0.08, 0.0, 0.0, 0.2),
    "black": (0.07, 0.05, 15.0, 0.1, 0.10, 0.0, 0.0, 0.15),
    "tiles": (0.50, 0.08, 15.0, 0.02, 0.06, 0.2, 1.0, 0.4),
    "substrate": (0.50, 0.08, 15.0, 0.02, 0.06, 0.2, 1.0, 0.4),
}


def nominal_materials(mesh: Mesh) -> Array:
    """One row for each part of the mesh."""
    return np.array([_NOMINAL[FINISHES[finish]] for finish in mesh.finish])


@dataclass(frozen=True, eq=False)
class Sky:
    """What lies behind the target. Directions are unit vectors in `camera_optical`."""

    R_camera_inertial: Array
    nadir: Array
    earth_radius_rad: float
    glare: float = 1.0
    """Stray light from the Sun, as a multiple of the nominal lens's."""

    def earthshine(self, sun: Array) -> float:
        """Irradiance from the ground below, as a fraction of the Sun's: albedo, view factor, solar height."""
        return 0.3 * float(np.sin(self.earth_radius_rad) ** 2 * max(0.0, -self.nadir @ sun))


@dataclass(frozen=True, eq=False)
class Scene:
    camera: Camera
    R_camera_target: Array
    position_m: Array
    sun: Array
    """Unit vector to the Sun in `camera_optical`."""
    sunlight: float
    """One in full light, zero in the Earth's shadow."""
    materials: Array
    sky: Sky | None = None
    bounce: float = 0.0
    """Light from all sides, as a fraction of the Sun's. It stands in for one part lighting another."""
    twist: Array | None = None
    """The velocity of the target's origin, then its rate, relative to the camera. None if the image takes no time."""


@dataclass(frozen=True, eq=False)
class Layer:
    """The target alone, over the window of the image that it covers. Radiance 1 is white paint facing the Sun."""

    window: tuple[slice, slice]
    radiance: Array
    coverage: Array
