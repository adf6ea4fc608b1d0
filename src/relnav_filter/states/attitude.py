"""The target's attitude in `lvlh`, as a quaternion, and its rate in its own axes."""

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.relative import propagate
from relnav_filter.core.blocks import Belief, Block, States, Step
from relnav_filter.settings import FilterSettings
from relnav_filter.states import inertia, motion
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS
from relnav_filter.states.disturbances import FORCE, TORQUE
from relnav_filter.states.inertia import INERTIA
from relnav_filter.states.motion import ATTITUDE, MOTION, TRANSLATION
from relnav_filter.states.scale import OF_TARGET, SCALE
from relnav_filter.states.translation import ACCELEROMETER
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import from_mrp, inverse, multiply, put, quad, to_mrp, triple, unit
from relnav_io.arrays import Array


class Attitude(Block):
    outlives_track = False
    reads = (INERTIA, CENTRE_OF_MASS, SCALE, FORCE, TORQUE, ACCELEROMETER)
    moves = (TRANSLATION,)

    def __init__(self, settings: FilterSettings, chaser: Chaser) -> None:
        super().__init__(ATTITUDE, [0, 0, 0, 1, 0, 0, 0], 0.0)
        self.covariance = np.zeros((6, 6))
        self._settings = settings
        self._chaser = chaser

    def plus(self, values: Array, errors: Array, at: int, error_at: int) -> None:
        _plus(values, errors, at, error_at)

    def minus(self, values: Array, reference: Array, errors: Array, at: int, error_at: int) -> None:
        _minus(values, reference, errors, at, error_at)

    def propagate(self, points: States, step: Step) -> None:
        """Move the rigid body: by Euler's equations, and along the relative orbit of its centre of mass."""
        moved = points[MOTION].copy()
        thrusts = -points[FORCE]
        if self._chaser.has_burnt_since(min(step.start, step.end)):
            thrusts += self._chaser.thrust(step.start, step.end, points[ACCELEROMETER])
        propagate(
            moved,
            inertia.tensors(points),
            points[CENTRE_OF_MASS] * points[SCALE][:, OF_TARGET, None],
            thrusts,
            points[TORQUE].copy(),
            self._chaser.frames(step.start, step.end),
            step.duration_s,
            self._chaser.j2,
            self._settings.gravity_gradient,
        )
        points[MOTION][:] = moved

    def noise(self, belief: Belief, step: Step) -> Array:
        """A white angular acceleration. The rate is in the target's axes, and the attitude's error is not."""
        R_lvlh_target = motion.attitude_matrix(belief[MOTION])
        return motion.white_acceleration(self._settings.spin_noise**2, R_lvlh_target, step.duration_s)


@kernel
def _plus(values: Array, errors: Array, at: int, error_at: int) -> None:
    """The quaternion q becomes q(error) * q, and the rate adds."""
    for n in range(len(errors)):
        put(values[n], at, unit(multiply(from_mrp(triple(errors[n], error_at)), quad(values[n], at))))
        for i in range(3):
            values[n, at + 4 + i] += errors[n, error_at + 3 + i]


@kernel
def _minus(values: Array, reference: Array, errors: Array, at: int, error_at: int) -> None:
    for n in range(len(values)):
        put(errors[n], error_at, to_mrp(multiply(quad(values[n], at), inverse(quad(reference, at)))))
        for i in range(3):
            errors[n, error_at + 3 + i] = values[n, at + 4 + i] - reference[at + 4 + i]
