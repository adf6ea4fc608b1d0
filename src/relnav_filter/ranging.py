"""The LiDAR's front end: each scan is registered from a track's prediction, or else searched for a new track."""

import math
from dataclasses import replace

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.design import Design
from relnav_filter.measurements.sight import Mount
from relnav_filter.states import hinges
from relnav_filter.states.extrinsics import LIDAR
from relnav_filter.states.hinges import HINGES
from relnav_filter.supervision.cloud_kinematics import Kinematics
from relnav_filter.supervision.cloud_search import CloudSearch
from relnav_filter.track import Track
from relnav_geometry.measurements import Scan
from relnav_geometry.sensors import Lidar
from relnav_perception.lidar.articulated import Articulated
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.rays import Rays
from relnav_perception.lidar.icp.result import Registration
from relnav_perception.lidar.residual_map import ResidualMap
from relnav_perception.lidar.surface import Surface

_WIDER_RAD = (0.0, 0.0, 0.01, 0.03, 0.1)
"""After scans that did not fit, the guess is widened by each of these in turn, as an angle and as a share of the
range. A manoeuvre or a mount may be far outside the covariance."""
_TURNED_ANEW_RAD = (1e-3, 5e-3)
_MOST_SEARCHED = 2000
_MAPPED_EVERY_S = 4.0


class Ranging:
    def __init__(self, design: Design, shape: Articulated) -> None:
        self._chaser = design.chaser
        self._shape = shape
        self._surface, self._angles_rad = self._shape.drawn, np.zeros(len(self._shape.hinges))
        self.search = CloudSearch(self._shape, design.bias_sigma_m, design.settings.confirm_frames)
        self.residuals = ResidualMap(shape.drawn)
        self._mapped_t = -math.inf
        self.misfits = 0
        """Scans in a row that held returns and did not fit."""

    def register(self, t: float, scan: Scan, lidar: Lidar, track: Track) -> Registration | None:
        """A scan that does not fit is tried again on the body alone, since a hinge may have slipped."""
        guess = track.guess(t, Mount.at(t, lidar, self._chaser))
        if wider := _WIDER_RAD[self.misfits % len(_WIDER_RAD)]:
            sigmas = wider * np.repeat([np.linalg.norm(guess.pose.position_m), 1, 0], [3, 3, 1])
            guess = replace(guess, covariance=guess.covariance + np.diag(sigmas**2))
        surface = self._posed(track.state.belief)
        fit = register(surface, scan, guess)
        has_slipped = not fit and bool(self._shape.hinges) and surface is not self._shape.body
        if has_slipped:
            fit = register(self._shape.body, scan, guess)
        if fit and (has_slipped or track.hinge_search.is_due(t, LIDAR, track.state.belief)):
            rays = Rays.of(scan).toward(self._shape.drawn, fit.pose, self._shape.drawn.spread_m / 2, _MOST_SEARCHED)
            rays = rays.deskewed(fit.t_s, fit.pose.position_m, fit.twist)
            angles_rad, shown = self._shape.search(rays, fit.pose, fit.bias_m)
            track.offer_angles(np.where(shown, angles_rad, np.nan))
        self.misfits = 0 if fit else self.misfits + 1
        if fit and fit.residuals and track.confirmed and t - self._mapped_t >= _MAPPED_EVERY_S:
            self._mapped_t = t
            self.residuals.add(fit.residuals)
        return fit and self._without_roll(fit)

    def _without_roll(self, fit: Registration) -> Registration:
        """The flat sides that a mesh gives a cylinder are not on the real one, so what they say is marginalised out."""
        symmetry, R = self._shape.symmetry, fit.pose.R_camera_target
        if symmetry.axis is None:
            return fit
        roll = np.concatenate([R @ np.cross(symmetry.centre_m, symmetry.axis), R @ symmetry.axis, [0.0]])
        pull = fit.information @ roll
        return replace(fit, information=fit.information - np.outer(pull, pull) / (roll @ pull + 1e-6))

    def _posed(self, belief: Belief) -> Surface:
        """Registration is linear in the angles, so the surface is turned anew only when they have moved."""
        if self._shape.hinges:
            angles_rad = np.where(hinges.are_found(belief), belief[HINGES], np.nan)
            has_moved = abs(angles_rad - self._angles_rad) > hinges.sigmas_rad(belief).clip(*_TURNED_ANEW_RAD)
            if any(has_moved | (np.isnan(angles_rad) != np.isnan(self._angles_rad))):
                self._surface, self._angles_rad = self._shape.at(angles_rad), angles_rad
        return self._surface

    def find(self, t: float, scan: Scan, lidar: Lidar) -> Kinematics | None:
        mount = Mount.at(t, lidar, self._chaser)
        return self.search.offer(t, scan, mount.R_sensor_lvlh.T, mount.origin_m)
