"""The part of a scenario that the simulator and the navigation nodes both know."""

from typing import Literal

from pydantic import Field, model_validator

from relnav_dynamics.orbit import Orbit
from relnav_geometry.sensors import Camera, Imu, Lidar
from relnav_io.settings import Settings


class Setup(Settings):
    target: str = "envisat"
    """A target file, a mesh file in metres, or a bundled name."""
    orbit: Orbit | None = None
    """Left out, free space, as on a test bench."""
    perturbations: tuple[Literal["j2", "drag", "radiation_pressure"], ...] = ()
    """Forces besides point-mass gravity. The filter models `j2` if it is listed, and never the other two."""
    body_frame: str | None = None
    """The chaser's body in `/tf_static`. Left out, `chaser`, `base_link`, or else the root above the camera."""
    frame_prefix: str = Field(default="", pattern=r"^([A-Za-z][\w/]*)?$")
    """Put before `lvlh`, `target`, `chaser` and the sensors' default frames, so that two graphs can share `/tf`."""
    camera: Camera = Camera()
    lidar: Lidar = Lidar()
    imu: Imu = Imu()

    @model_validator(mode="after")
    def _has_a_sensor(self) -> "Setup":
        if not (self.camera.enabled or self.lidar.enabled):
            raise ValueError("camera.enabled and lidar.enabled are both false, which leaves no sensor")
        return self

    @property
    def j2(self) -> bool:
        return "j2" in self.perturbations or bool(self.orbit and self.orbit.tle)
