"""The filter's equations of motion, in `lvlh`, by RK4 for many states at once.

A state starts with position (3), velocity (3), quaternion (4) and rate (3). A row of `frames` describes `lvlh` at one
instant: the orbit's radius (zero in free space), the frame's rate (3), and the Earth's pole (3).
"""

import numpy as np

from relnav_dynamics.orbit import EARTH_RADIUS_M, J2, MU_M3_S2
from relnav_geometry.kernels import inner, kernel
from relnav_geometry.rotations import Triple, add, cross, dot, inverse, multiply, put, quad, rotate, triple, unit
from relnav_io.arrays import Array

Tensor = tuple[float, float, float, float, float, float]
"""A symmetric one: xx, yy, zz, xy, xz, yz."""
_ZERO = (0.0, 0.0, 0.0)
_NORTH = (0.0, 0.0, 1.0)


@inner
def _gravity(place: Triple, pole: Triple, j2: bool) -> Triple:
    squared = dot(place, place)
    pull = -MU_M3_S2 / (squared * np.sqrt(squared))
    bulge, north = j2 * 1.5 * J2 * EARTH_RADIUS_M**2 / squared, dot(place, pole)
    return add(
        add(_ZERO, place, pull * (1 + bulge * (1 - 5 * north * north / squared))), pole, 2 * pull * bulge * north
    )


@kernel
def fly_chaser(state: Array, step_s: float, j2: bool) -> tuple[Array, Array]:
    """Carry an inertial position and velocity over one step. Also gives `frames` at its start, middle and end."""
    r, v, h, frames = triple(state, 0), triple(state, 3), step_s / 2, np.empty((3, 7))
    for k in range(3):
        a = _gravity(r, _NORTH, j2)
        momentum = cross(r, v)
        radius, size = np.sqrt(dot(r, r)), np.sqrt(dot(momentum, momentum))
        pole = (r[2] / radius, cross(momentum, r)[2] / (size * radius), momentum[2] / size)
        put(frames[k], 0, (radius, radius * dot(a, momentum) / size**2, 0.0, size / radius**2, *pole))
        if k < 2:
            b = _gravity(add(r, v, h / 2), _NORTH, j2)
            c = _gravity(add(add(r, v, h / 2), a, h * h / 4), _NORTH, j2)
            d = _gravity(add(add(r, v, h), b, h * h / 2), _NORTH, j2)
            r = add(add(r, v, h), add(add(a, b, 1.0), c, 1.0), h * h / 6)
            v = add(v, add(add(a, d, 1.0), add(b, c, 1.0), 2.0), h / 6)
    return np.array((*r, *v)), frames


@inner
def _times(tensor: Tensor, v: Triple) -> Triple:
    xx, yy, zz, xy, xz, yz = tensor
    return dot((xx, xy, xz), v), dot((xy, yy, yz), v), dot((xz, yz, zz), v)


@inner
def _inverted(tensor: Tensor) -> Tensor:
    xx, yy, zz, xy, xz, yz = tensor
    a, b, c = (xx, xy, xz), (xy, yy, yz), (xz, yz, zz)
    first, second, third = cross(b, c), cross(c, a), cross(a, b)
    scale = 1 / dot(a, first)
    return scale * first[0], scale * second[1], scale * third[2], scale * first[1], scale * first[2], scale * second[2]


@inner
def _derivative(
    out: Array,
    y: Array,
    frame: Array,
    frame_acceleration: Triple,
    push: Triple,
    twist: Triple,
    inertia: Tensor,
    inverse_inertia: Tensor,
    j2: bool,
    torque: bool,
) -> None:
    """Here the last three of `y` are the inertial rate, for which Euler's equations hold as they are."""
    p, v, q, spin = triple(y, 0), triple(y, 3), quad(y, 6), triple(y, 10)
    turning, moment = (
        triple(frame, 1),
        add(cross(_times(inertia, spin), spin), twist, (inertia[0] + inertia[1] + inertia[2]) / 3),
    )
    acceleration = add(
        add(push, cross(turning, add(cross(turning, p), v, 2.0)), -1.0), cross(frame_acceleration, p), -1.0
    )
    if frame[0] > 0:
        place = (frame[0] + p[0], p[1], p[2])
        acceleration = add(acceleration, _gravity(place, triple(frame, 4), j2), 1.0)
        if torque:
            up, squared = rotate(inverse(q), place), dot(place, place)
            moment = add(moment, cross(up, _times(inertia, up)), 3 * MU_M3_S2 / (squared * squared * np.sqrt(squared)))
    rate = add(spin, rotate(inverse(q), turning), -1.0)
    q_rate = multiply(q, (rate[0] / 2, rate[1] / 2, rate[2] / 2, 0.0))
    put(out, 0, (*v, *acceleration, *q_rate, *_times(inverse_inertia, moment)))


@inner
def _move_origin(y: Array, to_m: Triple, sign: float) -> None:
    """p + R c and v + R (w x c), or the reverse."""
    put(y, 0, add(triple(y, 0), rotate(quad(y, 6), to_m), sign))
    put(y, 3, add(triple(y, 3), rotate(quad(y, 6), cross(triple(y, 10), to_m)), sign))


@kernel
def propagate(
    states: Array,
    inertias: Array,
    centres_m: Array,
    thrusts: Array,
    torques: Array,
    frames: Array,
    step_s: float,
    j2: bool,
    torque: bool,
) -> None:
    """One step, in place, with a row of each array for each state.

    A state is of the target's origin, and the equations of its centre of mass, which is at `centres_m` in `target`.
    `thrusts` are the chaser's acceleration in `lvlh`; `torques` act on the target, in its axes and over its mean
    moment of inertia. `torque` switches on the gravity gradient's.
    """
    work = workspace(frames, j2)
    for n in range(len(states)):
        advance(states[n], inertias[n], centres_m[n], thrusts[n], torques[n], frames, step_s, j2, torque, work)


@kernel
def workspace(frames: Array, j2: bool) -> tuple[Array, Array, Array]:
    """Give what `advance` needs: the chaser's gravity at the three instants, and room for RK4's stages."""
    falling = np.zeros((3, 3))
    for k in range(3):
        if frames[k, 0] > 0:
            put(falling[k], 0, _gravity((frames[k, 0], 0.0, 0.0), triple(frames[k], 4), j2))
    return falling, np.zeros((5, 13)), np.empty(13)


@inner
def advance(
    y: Array,
    inertia: Array,
    centre_m: Array,
    thrust: Array,
    twist: Array,
    frames: Array,
    step_s: float,
    j2: bool,
    torque: bool,
    work: tuple[Array, Array, Array],
) -> None:
    """The same for one state."""
    falling, derivatives, trial = work
    frame_acceleration = add(_ZERO, add(triple(frames[2], 1), triple(frames[0], 1), -1.0), 1 / step_s)
    tensor = (inertia[0], inertia[1], inertia[2], inertia[3], inertia[4], inertia[5])
    inverse_tensor = _inverted(tensor)
    _move_origin(y, triple(centre_m, 0), 1.0)
    put(y, 10, add(triple(y, 10), rotate(inverse(quad(y, 6)), triple(frames[0], 1)), 1.0))
    for stage in range(4):
        k = (stage + 1) // 2
        for i in range(13):
            trial[i] = y[i] + k * step_s / 2 * derivatives[stage, i]
        push = add(add(_ZERO, triple(falling[k], 0), -1.0), triple(thrust, 0), -1.0)
        _derivative(
            derivatives[stage + 1],
            trial,
            frames[k],
            frame_acceleration,
            push,
            triple(twist, 0),
            tensor,
            inverse_tensor,
            j2,
            torque,
        )
    for i in range(13):
        y[i] += step_s / 6 * (derivatives[1, i] + 2 * derivatives[2, i] + 2 * derivatives[3, i] + derivatives[4, i])
    put(y, 6, unit(quad(y, 6)))
    put(y, 10, add(triple(y, 10), rotate(inverse(quad(y, 6)), triple(frames[2], 1)), -1.0))
    _move_origin(y, triple(centre_m, 0), -1.0)
