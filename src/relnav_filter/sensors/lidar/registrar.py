"""Registration of each scan from a track's prediction."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.states import hinges, scale
from relnav_filter.states.hinges import HINGES
from relnav_filter.tracking.track import Track
from relnav_geometry.measurements import Scan
from relnav_io.arrays import Array
from relnav_perception.lidar.articulated import Articulated
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.lidar.icp.result import Guess, Registration
from relnav_perception.lidar.residual_map import ResidualMap
from relnav_perception.lidar.scaling import FittedScale, fit_scale, in_mesh_units, in_metres, shrunk
from relnav_perception.lidar.surface import Surface

_WIDER_RAD = (0.0, 0.0, 0.01, 0.03, 0.1)
"""After scans that did not fit, the guess is widened by each of these in turn, as an angle and as a share of the
range. A manoeuvre or a mount may be far outside the covariance."""
_TURNED_ANEW_RAD = (1e-3, 5e-3)
"""Registration is linear in the hinges' angles, so the surface is turned anew only when one has moved by its sigma,
held between these."""
_MOST_SEARCHED = 2000
"""The returns that a search for a hinge's angle gets. More would only cost time."""
_MAPPED_EVERY_S = 4.0
"""Scans that are closer in time show the same residuals."""


@dataclass(eq=False)
class Attempts:
    """What one track's registrations carry from scan to scan."""

    angles_rad: Array
    """Those that the surface is turned to. NaN leaves a part out."""
    misfits: int = 0
    """Scans in a row that held returns and did not fit."""


class Registrar:
    def __init__(self, name: str, shape: Articulated) -> None:
        self._name = name
        self._shape = shape
        self._surface_at = lru_cache(maxsize=2)(lambda angles: shape.at(np.frombuffer(angles)))
        self.residuals = ResidualMap(shape.nominal)
        self._mapped_t = -math.inf

    def register(self, t: float, scan: Scan, guess: Guess, attempts: Attempts, track: Track) -> Registration | None:
        """A scan that does not fit is tried again on the body alone, since a hinge may have slipped."""
        shape, belief = self._shape, track.state.belief
        size = scale.apparent(belief)
        scan, guess = shrunk(scan, size), in_mesh_units(guess, size)
        if scale.is_free(belief):
            guess = replace(guess, frees_scale=True)
        if wider := _WIDER_RAD[attempts.misfits % len(_WIDER_RAD)]:
            sigmas = wider * np.repeat([np.linalg.norm(guess.pose.position_m), 1, 0], [3, 3, 1])
            guess = replace(guess, covariance=guess.covariance + np.diag(sigmas**2))
        surface = self._posed(belief, attempts)
        fit = register(surface, scan, guess)
        has_slipped = not fit and bool(shape.hinges) and surface is not shape.body
        if has_slipped:
            fit = register(shape.body, scan, guess)
        attempts.misfits = 0 if fit else attempts.misfits + 1
        if not fit:
            return None
        if track.monitor.findings.health[self._name].condition == "excluded":
            return in_metres(self._without_roll(fit), size)
        if has_slipped or (shape.hinges and track.hinge_search.is_due(t, self._name, belief)):
            track.offer_angles(self._searched_angles(scan, fit))
        if fit.residuals and track.is_confirmed and t - self._mapped_t >= _MAPPED_EVERY_S:
            self._mapped_t = t
            self.residuals.add(fit.residuals)
        return in_metres(self._without_roll(fit), size)

    def fit_scale(self, scan: Scan, guess: Guess, attempts: Attempts, belief: Belief) -> FittedScale | None:
        """Give what the scan shows of the target's size, which may be far from the believed one."""
        size = scale.apparent(belief)
        return fit_scale(self._posed(belief, attempts), scan, in_mesh_units(guess, size), size)

    def _posed(self, belief: Belief, attempts: Attempts) -> Surface:
        if not self._shape.hinges:
            return self._shape.nominal
        angles_rad = np.where(hinges.are_found(belief), belief[HINGES], np.nan)
        has_moved = abs(angles_rad - attempts.angles_rad) > hinges.sigmas_rad(belief).clip(*_TURNED_ANEW_RAD)
        if any(has_moved | (np.isnan(angles_rad) != np.isnan(attempts.angles_rad))):
            attempts.angles_rad = angles_rad
        return self._surface_at(attempts.angles_rad.tobytes())

    def _searched_angles(self, scan: Scan, fit: Registration) -> Array:
        nominal = self._shape.nominal
        rays = Rays.of(scan).toward(nominal, fit.pose, nominal.spread_m / 2, _MOST_SEARCHED)
        rays = rays.deskewed(fit.t_s, fit.pose.position_m, fit.twist)
        angles_rad, is_shown = self._shape.search(rays, fit.pose, fit.bias_m)
        return np.where(is_shown, angles_rad, np.nan)

    def _without_roll(self, fit: Registration) -> Registration:
        """The flat sides that a mesh gives a cylinder are not on the real one, so what they say is marginalised out."""
        symmetry, R = self._shape.symmetry, fit.pose.R_frame_target
        if symmetry.axis is None:
            return fit
        roll = np.zeros(len(fit.information))
        roll[:6] = np.concatenate([R @ np.cross(symmetry.centre_m, symmetry.axis), R @ symmetry.axis])
        coupling = fit.information @ roll
        return replace(fit, information=fit.information - np.outer(coupling, coupling) / (roll @ coupling + 1e-6))
