"""The LiDAR's front end: each scan is registered from a track's prediction, or else searched for a new track."""

from dataclasses import replace

import numpy as np

from relnav_filter.design import Design
from relnav_filter.measurements.sight import Mount
from relnav_filter.supervision.cloud_kinematics import Kinematics
from relnav_filter.supervision.cloud_search import CloudSearch
from relnav_filter.track import Track
from relnav_geometry.measurements import Scan
from relnav_geometry.mesh import Mesh
from relnav_geometry.registration.local import register
from relnav_geometry.registration.result import Registration
from relnav_geometry.registration.surface import prepare
from relnav_geometry.sensors import Lidar

_WIDER_RAD = (0.0, 0.0, 0.01, 0.03, 0.1)
"""After scans that did not fit, the guess is widened by each of these in turn, as an angle and as a share of the
range. A manoeuvre or a mount may be far outside the covariance."""


class Ranging:
    def __init__(self, design: Design, mesh: Mesh) -> None:
        self._chaser = design.chaser
        self._surface = prepare(mesh)
        self.search = CloudSearch(self._surface, design.bias_sigma_m, design.settings.confirm_frames)
        self.misfits = 0
        """Scans in a row that held returns and did not fit."""

    def register(self, t: float, scan: Scan, lidar: Lidar, track: Track) -> Registration | None:
        guess = track.guess(t, Mount.at(t, lidar, self._chaser))
        if wider := _WIDER_RAD[self.misfits % len(_WIDER_RAD)]:
            sigmas = wider * np.repeat([np.linalg.norm(guess.pose.position_m), 1, 0], [3, 3, 1])
            guess = replace(guess, covariance=guess.covariance + np.diag(sigmas**2))
        fit = register(self._surface, scan, guess)
        self.misfits = 0 if fit else self.misfits + 1
        return fit

    def find(self, t: float, scan: Scan, lidar: Lidar) -> Kinematics | None:
        mount = Mount.at(t, lidar, self._chaser)
        return self.search.offer(t, scan, mount.R_sensor_lvlh.T, mount.origin_m)
