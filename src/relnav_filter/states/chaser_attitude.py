"""The chaser's turn since `chaser/odometry` fell silent, and its rate, about the axes of `lvlh`.

While that topic speaks, both are zero and have no variance.
"""

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_filter.core.blocks import Belief, Block, States, Step, estimated_if
from relnav_io.arrays import Array

CHASER_ATTITUDE = "chaser_attitude"


class ChaserAttitude(Block):
    outlives_track = False

    def __init__(self, spin_noise: float, chaser: Chaser) -> None:
        super().__init__(CHASER_ATTITUDE, np.zeros(6), 0.0, role=estimated_if(spin_noise))
        self._spin_noise = spin_noise
        self._chaser = chaser

    def propagate(self, points: States, step: Step) -> None:
        if self._chaser.silence_s(step.end):
            turns, rates = parts(points[self.name])
            turns += rates * step.duration_s
        else:
            points[self.name][:] = 0

    def noise(self, belief: Belief, step: Step) -> Array:
        silence_s = self._chaser.silence_s(step.end)
        if not silence_s:
            return self.covariance
        dt = min(silence_s, step.duration_s)
        noise = self._spin_noise**2 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
        if not belief.covariance_of(self.name).any():  # it may still turn as it last did, or may have stopped
            last = self._chaser.rate(step.end - silence_s)
            noise += float(last @ last) * np.array([[dt**2, dt], [dt, 1]])
            noise[0, 0] += np.trace(self._chaser.attitude_covariance)
        return np.kron(noise, np.eye(3))


def parts(values: Array) -> tuple[Array, Array]:
    """The turn and the rate, of a mean or of its variances."""
    return values[..., :3], values[..., 3:]
