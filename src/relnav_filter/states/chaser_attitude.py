"""The error of the chaser's attitude and of its rate, about the axes of `lvlh`.

While `chaser/odometry` speaks, both are zero and have no variance. In a silence the attitude is carried on by the gyro,
and the error grows with that gyro's bias and noise. With no gyro the attitude is held, and the rate walks at random.
"""

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_filter.core.blocks import Belief, Block, States, Step, estimated_if
from relnav_filter.states.motion import white_acceleration
from relnav_io.arrays import Array

CHASER_ATTITUDE = "chaser_attitude"
GYRO_BIAS = "gyro_bias"
GYRO_LABELS = tuple(f"gyro_{axis}_rad_s" for axis in "xyz")


class ChaserAttitude(Block):
    outlives_track = False
    reads = (GYRO_BIAS,)

    def __init__(self, spin_noise: float, chaser: Chaser, *, has_gyro: bool) -> None:
        super().__init__(CHASER_ATTITUDE, np.zeros(6), 0.0, role=estimated_if(spin_noise or has_gyro))
        self._spin_noise = spin_noise
        self._chaser = chaser

    def propagate(self, points: States, step: Step) -> None:
        if not self._chaser.silence_s(step.end):
            points[self.name][:] = 0
            return
        turns, rates = parts(points[self.name])
        if self._chaser.unmeasured_s(step.end):
            turns += rates * step.duration_s
            return
        # The gyro's error is fixed in inertial space, so it turns backward in `lvlh`.
        lvlh_rate = self._chaser.frames(step.start, step.end)[1, 1:4]
        R_lvlh_body = self._chaser.R_lvlh_body((step.start + step.end) / 2)
        biases = points[GYRO_BIAS] - self._chaser.record.gyro_bias_rad_s
        turns -= (biases @ R_lvlh_body.T + np.cross(lvlh_rate, turns)) * step.duration_s
        rates[:] = 0

    def noise(self, belief: Belief, step: Step) -> Array:
        silence_s = self._chaser.silence_s(step.end)
        if not silence_s:
            return self.covariance
        turn_variances, rate_variances = parts(belief.covariance_of(self.name).diagonal())
        if unmeasured_s := self._chaser.unmeasured_s(step.end):
            dt = min(unmeasured_s, step.duration_s)
            noise = white_acceleration(self._spin_noise**2, np.eye(3), dt)
            if not rate_variances.any():  # it may still turn as it last did, or may have stopped
                last = self._chaser.rate(step.end - unmeasured_s)
                noise += float(last @ last) * np.kron([[dt**2, dt], [dt, 1]], np.eye(3))
        else:
            noise = np.diag(np.repeat([self._chaser.record.gyro_power * step.duration_s, 0.0], 3))
        if (
            silence_s <= step.duration_s + 1e-9 or not turn_variances.any()
        ):  # all that follows shares the last fix's error
            noise[:3, :3] += np.trace(self._chaser.attitude_covariance) * np.eye(3)
        return noise


def parts(values: Array) -> tuple[Array, Array]:
    """Split a mean, or its variances, into the turn and the rate."""
    return values[..., :3], values[..., 3:]
