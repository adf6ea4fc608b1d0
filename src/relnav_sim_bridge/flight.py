"""The true motion. Both craft fly in the inertial frame, so no equation of motion is shared with the filter."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics.orbit import DEFAULT_EPOCH, EARTH_RADIUS_M, J2, MU_M3_S2, lvlh_axes
from relnav_dynamics.sun import days_since_j2000, lighting, sun_direction, sunlight
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import Triple, add, cross, dot, inverse, multiply, put, quad, rotate, triple, unit
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_sim_bridge.mass import true_mass
from relnav_sim_bridge.settings import Event, World
from relnav_sim_bridge.streams import Stream, generator

STEP_S = 0.25
"""The Runge-Kutta step. A tumble of 6 degrees a second turns only 0.03 radians in it."""
_DRAG_COEFFICIENT = 2.2  # the usual value for a satellite in free molecular flow
_REFLECTIVITY = 1.3  # between 1 for a black surface and 2 for a mirror
_SOLAR_PRESSURE_PA = 4.56e-6  # at one astronomical unit
_EARTH_RATE = (0.0, 0.0, 7.292115e-5)  # in radians a second; the air turns with the Earth
_ZERO = (0.0, 0.0, 0.0)


@dataclass(frozen=True, eq=False)
class Samples:
    """The world at a run of times, a row each."""

    t: Array
    relative: Array
    """The columns of `truth.csv` after `t`."""
    chaser: Array
    """Inertial position and velocity."""
    R_inertial_lvlh: Array
    R_lvlh_body: Array
    sun_lvlh: Array
    sunlight: Array

    def R_inertial_body(self) -> Array:
        return np.asarray(self.R_inertial_lvlh @ self.R_lvlh_body)

    def T_body_target(self) -> Array:
        """Return the target's poses in the body's frame, as (n, 3, 4)."""
        R_lvlh_target = Rotation.from_quat(self.relative[:, 6:10]).as_matrix()
        return np.asarray(self.R_lvlh_body.transpose(0, 2, 1) @ np.dstack([R_lvlh_target, self.relative[:, :3]]))


class Physics(NamedTuple):
    """The world's constants, in a form that the kernels take. What is switched off is zero."""

    in_orbit: bool
    j2: float
    drag_kg_m3: float
    pressure_pa: float
    area_over_mass_m2_kg: tuple[float, float]
    """The target's and the chaser's."""
    gravity_gradient: bool
    braking_torque_n_m: float
    start_days: float
    inertia: Array
    inverse_inertia: Array
    events: Array
    """A row is a start, a duration, a change of the chaser's velocity and a change of the target's spin."""
    torques_n_m: Array
    """In the target's axes, a row a second. The last one holds from then on."""


def within(t: Array, spans: Sequence[tuple[float, float]]) -> Array:
    return np.asarray(sum(((start <= t) & (t < end) for start, end in spans), np.zeros(np.shape(t))) > 0)


def share_done(event: Event, t: Any) -> Array:
    return np.asarray(np.clip((t - event.at_s) / event.duration_s, 0, 1))


def _wandering_torques(world: World) -> Array:
    truth = world.truth
    if not truth.wandering_torque_n_m:
        return np.zeros((1, 3))
    kicks = generator(Stream.TORQUE, world.seed).normal(size=(int(world.duration_s) + 2, 3))
    kept = np.exp(-1 / truth.wandering_time_constant_s)
    kicks[1:] *= np.sqrt(1 - kept**2)
    return np.multiply(truth.wandering_torque_n_m, list(accumulate(kicks, lambda last, kick: kept * last + kick)))


class Flight:
    """Steps on a fixed grid, so the trajectory does not depend on when it is sampled. Times must not go back."""

    def __init__(self, world: World, target: Target) -> None:
        self._world = world
        truth = world.truth
        self.centre_of_mass_m, inertia = true_mass(truth, target)
        if truth.centre_of_mass_m is None:
            drawn = generator(Stream.CENTRE_OF_MASS, world.seed).normal(size=3)
            self.centre_of_mass_m = self.centre_of_mass_m + truth.centre_of_mass_sigma_m * drawn
        self.start = world.orbit.start if world.orbit else DEFAULT_EPOCH
        events = [(e.at_s, e.duration_s, *e.delta_v_m_s, *_ZERO) for e in truth.burns]
        events += [(e.at_s, e.duration_s, *_ZERO, *e.delta_rate_rad_s) for e in truth.spin_changes]
        self._physics = Physics(
            in_orbit=world.orbit is not None,
            j2=J2 if world.j2 else 0.0,
            drag_kg_m3=0.5 * _DRAG_COEFFICIENT * truth.density_kg_m3 if "drag" in world.perturbations else 0.0,
            pressure_pa=_REFLECTIVITY * _SOLAR_PRESSURE_PA if "radiation_pressure" in world.perturbations else 0.0,
            area_over_mass_m2_kg=truth.area_over_mass_m2_kg,
            gravity_gradient=truth.gravity_gradient,
            braking_torque_n_m=truth.braking_torque_n_m,
            start_days=days_since_j2000(self.start),
            inertia=inertia,
            inverse_inertia=np.linalg.inv(inertia),
            events=np.reshape(events, (-1, 8)).astype(float),
            torques_n_m=_wandering_torques(world),
        )

        chaser = world.orbit.initial_state() if world.orbit else np.zeros(6)
        (axes,), (turning,) = self._frames(chaser[None])
        attitude, rate = world.tumble()
        position, velocity = world.start()
        velocity = velocity + np.cross(turning, position)
        q = (Rotation.from_matrix(axes) * attitude).as_quat()
        spin = rate + attitude.inv().apply(turning)
        self._state = np.concatenate([chaser, axes @ position, axes @ velocity, q, spin])
        self._steps = 0
        self._last_q = attitude.as_quat()

    def copy(self) -> "Flight":
        """Return the same flight, to be sampled at other times."""
        twin = copy.copy(self)
        twin._state = self._state.copy()
        return twin

    def _frames(self, chaser: Array) -> tuple[Array, Array]:
        """Return the axes of `lvlh`, and its rate in those axes."""
        turning = np.zeros((len(chaser), 3))
        if self._world.orbit is None:
            return np.tile(np.eye(3), (len(chaser), 1, 1)), turning
        axes = lvlh_axes(chaser)
        radius = np.linalg.norm(chaser[:, :3], axis=1)
        speed_across = np.einsum("ni,ni->n", chaser[:, 3:6], axes[:, :, 1])
        out_of_plane = -3 * self._physics.j2 * MU_M3_S2 * EARTH_RADIUS_M**2 / radius**4 * axes[:, 2, 0] * axes[:, 2, 2]
        turning[:, 0] = out_of_plane / speed_across
        turning[:, 2] = speed_across / radius
        return axes, turning

    def _states(self, t: Array) -> Array:
        states, self._steps = _fly(self._state, self._steps, t, self._physics)
        return states

    def sample(self, t: Array) -> Samples:
        states = self._states(np.asarray(t, float))
        axes, turning = self._frames(states)
        position = np.einsum("nji,nj->ni", axes, states[:, 6:9])
        velocity = np.einsum("nji,nj->ni", axes, states[:, 9:12]) - np.cross(turning, position)
        attitude = Rotation.from_matrix(axes).inv() * Rotation.from_quat(states[:, 12:16])
        q = attitude.as_quat()
        q *= np.cumprod(np.where(np.einsum("ni,ni->n", q, np.vstack([self._last_q, q[:-1]])) < 0, -1, 1))[:, None]
        self._last_q = q[-1]
        rate = states[:, 16:19] - attitude.inv().apply(turning)
        # The centre of mass is what flies; the truth is of the origin of `target`.
        origin = position - attitude.apply(self.centre_of_mass_m)
        velocity -= attitude.apply(np.cross(rate, self.centre_of_mass_m))
        relative = np.hstack([origin, velocity, q, rate])
        R_lvlh_body = self._attitude(t, position, states, axes)
        return Samples(t, relative, states[:, :6], axes, R_lvlh_body, *self._light(t, states, axes))

    def _attitude(self, t: Array, position: Array, states: Array, axes: Array) -> Array:
        """Return R_lvlh_body. `position` is of the target's centre of mass."""
        attitude = Rotation.identity(len(t))
        if self._world.truth.pointing == "target":  # the least turn that puts the optical axis on the target
            axis = next(iter(self._world.all_cameras.values()), self._world.camera).R_body_sensor[:, 2]
            sight = position / np.linalg.norm(position, axis=1, keepdims=True)
            attitude = Rotation.from_quat(np.column_stack([np.cross(axis, sight), 1 + sight @ axis]))
        for slew in self._world.truth.slews:
            eased = (1 - np.cos(np.pi * share_done(slew, t))) / 2
            attitude = attitude * Rotation.from_rotvec(np.outer(eased, slew.turn_deg), degrees=True)
        return np.asarray(attitude.as_matrix())

    def _light(self, t: Array, states: Array, axes: Array) -> tuple[Array, Array]:
        truth = self._world.truth
        if self._world.orbit and truth.sun_phase_deg is None:
            sun, light = lighting(days_since_j2000(self.start) + t / 86400, states)
            sun = np.einsum("nji,nj->ni", axes, sun)
        else:
            phase = np.radians(45.0 if truth.sun_phase_deg is None else truth.sun_phase_deg)
            sun = np.tile([0.8 * np.sin(phase), np.cos(phase), 0.6 * np.sin(phase)], (len(t), 1))
            light = np.ones(len(t))
        return sun, np.where(within(t, truth.dark_spans_s), 0.0, light)


@kernel
def _acceleration(r: Triple, v: Triple, area_over_mass: float, sun: Triple, physics: Physics) -> Triple:
    radius = np.sqrt(dot(r, r))
    oblate = 1.5 * physics.j2 * (EARTH_RADIUS_M / radius) ** 2
    polar = 5 * (r[2] / radius) ** 2
    level = -MU_M3_S2 / radius**3 * (1 + oblate * (1 - polar))
    axial = -MU_M3_S2 / radius**3 * (1 + oblate * (3 - polar))
    wind = add(v, cross(_EARTH_RATE, r), -1.0)
    gravity = (level * r[0], level * r[1], axial * r[2])
    dragged = add(gravity, wind, -physics.drag_kg_m3 * area_over_mass * np.sqrt(dot(wind, wind)))
    return add(dragged, sun, -physics.pressure_pa * area_over_mass)


@kernel
def _apply(tensor: Array, v: Triple) -> Triple:
    return dot(triple(tensor[0], 0), v), dot(triple(tensor[1], 0), v), dot(triple(tensor[2], 0), v)


@kernel
def _derivative(y: Array, sun: Triple, forced: Array, physics: Physics) -> Array:
    """`y` is the chaser's position and velocity, the target's offset from them, its quaternion and its spin."""
    inertia, (target_m2_kg, chaser_m2_kg) = physics.inertia, physics.area_over_mass_m2_kg
    r, v, q, spin = triple(y, 0), triple(y, 3), quad(y, 12), triple(y, 16)
    own, other, thrust = _ZERO, _ZERO, triple(forced, 0)
    braking = physics.braking_torque_n_m / np.sqrt(dot(spin, spin) + 1e-30)
    torque = add(cross(_apply(inertia, spin), spin), spin, -braking)
    if physics.in_orbit:
        place, normal = add(r, triple(y, 6), 1.0), cross(r, v)
        own = _acceleration(r, v, chaser_m2_kg, sun, physics)
        other = _acceleration(place, add(v, triple(y, 9), 1.0), target_m2_kg, sun, physics)
        thrust = _ZERO
        for k, axis in enumerate((r, cross(normal, r), normal)):
            thrust = add(thrust, axis, forced[k] / np.sqrt(dot(axis, axis)))
        outward = rotate(inverse(q), place)
        gradient = physics.gravity_gradient * 3 * MU_M3_S2 / dot(place, place) ** 2.5
        torque = add(torque, cross(outward, _apply(inertia, outward)), gradient)
    own = add(own, thrust, 1.0)
    turning = multiply(q, (spin[0] / 2, spin[1] / 2, spin[2] / 2, 0.0))
    spinning_up = add(_apply(physics.inverse_inertia, torque), triple(forced, 3), 1.0)
    return np.array((*v, *own, *triple(y, 9), *add(other, own, -1.0), *turning, *spinning_up))


@kernel
def _moved(y: Array, derivative: Array, h: float) -> Array:
    moved = y.copy()
    for i in range(len(y)):
        moved[i] += h * derivative[i]
    return moved


@kernel
def step(y: Array, t: float, h: float, thrust: Triple, physics: Physics) -> Array:
    """`thrust` is the chaser's acceleration in `lvlh`, besides that of its scripted burns."""
    forced, sun = np.zeros(6), sun_direction(physics.start_days + t / 86400)
    put(forced, 0, thrust)
    for event in physics.events:
        for k in range(6):
            forced[k] += event[2 + k] * max(min(t + h, event[0] + event[1]) - max(t, event[0]), 0.0) / (h * event[1])
    torque = triple(physics.torques_n_m[min(max(int(t), 0), len(physics.torques_n_m) - 1)], 0)
    put(forced, 3, add(triple(forced, 3), _apply(physics.inverse_inertia, torque), 1.0))
    sun = add(_ZERO, sun, sunlight(triple(y, 0), sun) if physics.in_orbit else 0.0)
    result, derivative = y, y
    for reach, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
        derivative = _derivative(_moved(y, derivative, reach * h), sun, forced, physics)
        result = _moved(result, derivative, weight * h / 6)
    put(result, 12, unit(quad(result, 12)))
    return result


@kernel
def _fly(state: Array, steps: int, times: Array, physics: Physics) -> tuple[Array, int]:
    states = np.empty((len(times), len(state)))
    for k in range(len(times)):
        while (steps + 1) * STEP_S <= times[k]:
            put(state, 0, step(state, steps * STEP_S, STEP_S, _ZERO, physics))
            steps += 1
        rest = times[k] - steps * STEP_S
        put(states[k], 0, step(state, steps * STEP_S, rest, _ZERO, physics) if rest != 0 else state)
    return states, steps
