"""The target's attitude in `lvlh`, as a quaternion, and its rate in its own axes."""

import numpy as np

from relnav_dynamics.chaser import Chaser
from relnav_dynamics.relative import propagate
from relnav_filter.core.blocks import Belief, Block, States, Step
from relnav_filter.settings import FilterSettings
from relnav_filter.states import inertia, motion
from relnav_filter.states.centre_of_mass import CENTRE_OF_MASS
from relnav_filter.states.disturbances import FORCE, TORQUE, roughness
from relnav_filter.states.inertia import INERTIA
from relnav_filter.states.motion import ATTITUDE, MOTION, TRANSLATION
from relnav_filter.states.scale import OF_TARGET, SCALE
from relnav_filter.states.translation import ACCELEROMETER
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import from_mrp, inverse, matrix, multiply, put, quad, to_mrp, triple, unit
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
        chaser = self._chaser
        if chaser.has_burnt_since(min(step.start, step.end)):
            thrusts = np.ascontiguousarray(chaser.thrust(step.start, step.end, points[ACCELEROMETER]))
        else:
            thrusts = np.zeros((len(points.values), 3))
        starts = points.layout.starts(MOTION, INERTIA, CENTRE_OF_MASS, SCALE, FORCE, TORQUE)
        frames = chaser.frames(step.start, step.end)
        _move(points.values, starts, thrusts, frames, step.duration_s, chaser.j2, self._settings.gravity_gradient)

    def noise(self, belief: Belief, step: Step) -> Array:
        """A white angular acceleration. The rate is in the target's axes, and the attitude's error is not."""
        power = self._settings.spin_noise**2 * roughness(belief, ATTITUDE)
        return _spin_noise(belief[ATTITUDE], power, step.duration_s)


@kernel
def _spin_noise(mean: Array, power: float, step_s: float) -> Array:
    return motion.white_acceleration(power, matrix(quad(mean, 0)), step_s)


@kernel
def _move(values: Array, starts: Array, thrusts: Array, frames: Array, step_s: float, j2: bool, gradient: bool) -> None:
    """Gather each state's terms for the equations of motion. A force on the target is a thrust the other way."""
    at, terms, centre, scale, force, torque = starts[0], starts[1], starts[2], starts[3], starts[4], starts[5]
    count = len(values)
    motions, tensors = np.empty((count, 13)), np.empty((count, 6))
    centres_m, pushes, torques = np.empty((count, 3)), np.empty((count, 3)), np.empty((count, 3))
    for n in range(count):
        put(tensors[n], 0, inertia.possible_tensor(values[n], terms))
        for i in range(13):
            motions[n, i] = values[n, at + i]
        for i in range(3):
            centres_m[n, i] = values[n, centre + i] * values[n, scale + OF_TARGET]
            pushes[n, i] = thrusts[n, i] - values[n, force + i]
            torques[n, i] = values[n, torque + i]
    propagate(motions, tensors, centres_m, pushes, torques, frames, step_s, j2, gradient)
    for n in range(count):
        for i in range(13):
            values[n, at + i] = motions[n, i]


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
