"""What registration starts from and what it gives. All is in the range sensor's frame."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from relnav_geometry.pose import Pose
from relnav_io.arrays import Array


@dataclass(frozen=True)
class Beam:
    """Half the angle within which the nearest surface answers. Each registration refines it for the next."""

    half_width_rad: float = 0.0
    sigma_rad: float = 1.5e-3


@dataclass(frozen=True, eq=False)
class Guess:
    """The target's predicted motion through one scan."""

    t_s: float
    """The time that it holds for, in seconds after the scan's stamp."""
    pose: Pose
    twist: Array
    """The velocity of the target's origin, then its rate: relative to the sensor, in the sensor's axes."""
    bias_m: float
    """Added to every range."""
    covariance: Array
    """7 x 7, of position, a small turn about the sensor's axes (R_true = Exp(e) R), and the bias."""
    beam: Beam = Beam()
    part_sigma_m: float = 0.0
    """With which each part is displaced from the main body."""
    frees_scale: bool = False
    """Whether the target's size is to be fitted too."""


class Residuals(NamedTuple):
    """A row for each return that meets the mesh. These are in `target`."""

    points_m: Array
    normals: Array
    """Toward the sensor."""
    heights_m: Array
    """Of the return above the mesh."""
    inlier: Array


@dataclass(frozen=True, eq=False)
class Registration:
    """A scan reduced to a pose. Its n terms are the seven of `Guess.covariance`, each hinge's angle, and any scale."""

    t_s: float
    """About the mean time of the target's returns, in seconds after the scan's stamp. The pose is the one then."""
    pose: Pose
    bias_m: float
    information: Array
    """n x n, of the errors that are new in each scan. It is singular along whatever the faces in view leave free."""
    correlated_covariance: Array
    """n x n, of the time-correlated error, which scans of a like view share. A wrong mesh or a wide beam gives one."""
    twist: Array
    """What the scan was deskewed with."""
    twist_jacobian: Array
    """n x 6: the fitted terms less the true ones, by the true twist less `twist`. Zero for an instant scan."""
    beam: Beam = Beam()
    angles_rad: Array = field(default_factory=lambda: np.zeros(0))
    residuals: Residuals | None = None
    misfit_m: float = 0.0
    """The sigma with which the parts or the facets lie off the mesh. Zero unless the residuals show that they do."""
    scale: float | None = None
    """The target's size over the mesh's, about its origin. None unless the guess freed it."""
