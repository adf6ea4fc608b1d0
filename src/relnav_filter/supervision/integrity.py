"""When the camera and the LiDAR disagree, and when a calibration is far from what was stated."""

import math
from dataclasses import dataclass

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.core.predictor import Disturbance, Predictor, State
from relnav_filter.states import extrinsics, motion
from relnav_filter.states.accelerometer import ACCELEROMETER
from relnav_filter.states.extrinsics import CAMERA, LIDAR
from relnav_filter.states.lens import LENS, SIGMA_WITH_CLOUDS
from relnav_filter.states.motion import MOTION
from relnav_filter.states.range_bias import RANGE_BIAS
from relnav_filter.supervision.manoeuvre import sizes
from relnav_io.arrays import Array

LOOSE_S = 30.0
_RATES_OVER_S = 10.0
_WIDEST_CLOCK_S = 0.5
_FAR_SIGMAS = 4.0


@dataclass(frozen=True, eq=False)
class Conflict:
    """One sensor puts the target elsewhere than the other does."""

    sensor: str
    """The one that disagrees with the filter."""
    offset: Array
    """Of position and attitude, in `lvlh`."""
    until_t: float

    def __str__(self) -> str:
        shift_m, turn_rad = sizes(self.offset)
        names = ("the camera", "the LiDAR") if self.sensor == CAMERA else ("the LiDAR", "the camera")
        return f"{names[0]} disagrees with {names[1]} by {1e3 * shift_m:.0f} mm and {math.degrees(turn_rad):.2f} deg"

    def cover(self) -> Array:
        """What makes the published covariance hold, whichever of the two is right."""
        shift_m, turn_rad = sizes(self.offset)
        return motion.isotropic(shift_m, shift_m / _RATES_OVER_S, turn_rad, turn_rad / _RATES_OVER_S)


def recalibrated(state: State, sensor: str, offset: Array, predictor: Predictor) -> State:
    """Inflate each term of the calibration so that it alone could explain twice the offset that `sensor` sees.

    If that is the camera, the pose has been following the LiDAR, and is inflated too. The mount may still be moving,
    so it stays loose for a while.
    """
    belief, (shift_m, turn_rad) = state.belief, sizes(2 * offset)
    range_share = shift_m / motion.range_m(belief)
    clock_s = min(turn_rad / (motion.spin_rad_s(belief) + 1e-9), _WIDEST_CLOCK_S)
    mount = extrinsics.isotropic(shift_m, max(turn_rad, range_share), clock_s) * (belief.covariance_of(LIDAR) > 0)
    added = {
        LIDAR: mount,
        LENS: min(range_share, SIGMA_WITH_CLOUDS) ** 2 * (belief.covariance_of(LENS) > 0),
        RANGE_BIAS: np.array([[shift_m**2]]),
    }
    if sensor == CAMERA:
        added[MOTION] = Conflict(sensor, 2 * offset, state.t).cover()
    power = mount * extrinsics.isotropic(0, 1, 0) / _RATES_OVER_S
    return predictor.inflate(state, added, Disturbance(state.t + LOOSE_S, belief.layout.diagonal_of({LIDAR: power})))


def far_from_stated(belief: Belief) -> list[str]:
    """In words, each calibration that has turned out well outside its prior."""
    layout, notes = belief.layout, []

    def is_far(name: str, least_sigma: float = 0.0) -> list[bool]:
        if (block := layout.blocks[name]).role == "fixed":
            return []
        terms = zip((belief[name] - block.mean).tolist(), block.covariance.diagonal().tolist(), strict=True)
        return [0 < max(variance, least_sigma**2) < (offset / _FAR_SIGMAS) ** 2 for offset, variance in terms]

    if any(far := is_far(LIDAR)):
        shift, turn, clock_s = extrinsics.parts(belief[LIDAR])
        shifted, turned, late = extrinsics.parts(np.array(far))
        if shifted.any() or turned.any():
            size = f"{1e3 * np.linalg.norm(shift):.0f} mm and {math.degrees(np.linalg.norm(turn)):.2f} deg"
            notes.append(f"the LiDAR's mount is {size} from the stated one")
        if late:
            notes.append(f"the LiDAR's stamps need {1e3 * clock_s:+.0f} ms")
    if any(is_far(LENS, SIGMA_WITH_CLOUDS)):
        notes.append(f"the focal length is {belief[LENS][0] - 1:+.1%} from the stated one")
    if any(is_far(ACCELEROMETER)):
        notes.append(f"chaser/imu has a bias of {np.linalg.norm(belief[ACCELEROMETER]):.2g} m/s2")
    return notes
