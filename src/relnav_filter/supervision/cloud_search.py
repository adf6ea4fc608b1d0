"""Finding a track in clouds. It finds none yet."""

from relnav_filter.supervision.cloud_kinematics import Kinematics
from relnav_geometry.measurements import Scan
from relnav_geometry.registration.surface import Surface
from relnav_io.arrays import Array


class CloudSearch:
    confirming = False

    def __init__(self, surface: Surface, bias_sigma_m: float, confirm_frames: int) -> None:
        self._surface = surface

    def reset(self) -> None:
        pass

    def offer(self, t: float, scan: Scan, R_lvlh_lidar: Array, origin_m: Array) -> Kinematics | None:
        return None
