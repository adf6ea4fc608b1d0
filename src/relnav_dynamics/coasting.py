"""The target's motion for the next minutes if nothing thrusts: the filter's own model, without a covariance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from relnav_dynamics.hill import mean_motion
from relnav_dynamics.relative import advance, workspace
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import add, cross, inverse, put, quad, rotate, triple
from relnav_geometry.target import Target
from relnav_io.arrays import Array

STEP_S = 1.0
_INERTIA_LABELS = tuple(f"inertia_{term}" for term in ("xx", "yy", "zz", "xy", "xz", "yz"))
_CENTRE_LABELS = ("com_x_m", "com_y_m", "com_z_m")
_SPHERE = np.eye(3) / 3


@dataclass(frozen=True, eq=False)
class Mass:
    inertia: Array
    """xx, yy, zz, xy, xz and yz, at any scale."""
    centre_m: Array
    """In `target`."""

    @classmethod
    def published(cls, figures: Mapping[str, float], target: Target) -> "Mass":
        """Take it from an estimate's figures. What they lack is the target's own, or a sphere's."""
        tensor = _SPHERE if target.inertia_kg_m2 is None else target.inertia_kg_m2
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = tensor.tolist()
        inertia = list(map(figures.get, _INERTIA_LABELS, (xx, yy, zz, xy, xz, yz)))
        scale = figures.get("target_scale", 1.0)
        centre_m = [scale * term for term in map(figures.get, _CENTRE_LABELS, target.centre_of_mass_m)]
        return cls(np.array(inertia, float), np.array(centre_m))

    def centre_state(self, state: Array) -> Array:
        return centre_state(state, self.centre_m)


@kernel
def centre_state(state: Array, centre_m: Array) -> Array:
    """Give the centre of mass's position p + R c and velocity v + R (w x c), from the 13 numbers of the origin."""
    q, arm_m, centre = quad(state, 6), triple(centre_m, 0), np.empty(6)
    put(centre, 0, add(triple(state, 0), rotate(q, arm_m), 1.0))
    put(centre, 3, add(triple(state, 3), rotate(q, cross(triple(state, 10), arm_m)), 1.0))
    return centre


@kernel
def chaser_in_target(states: Array) -> Array:
    """Give the chaser's place in `target`, -R' p, for each row of 13 numbers."""
    places_m = np.empty((len(states), 3))
    for n in range(len(states)):
        put(places_m[n], 0, rotate(inverse(quad(states[n], 6)), (-states[n, 0], -states[n, 1], -states[n, 2])))
    return places_m


def coast(state: Array, mass: Mass, orbit_radius_m: float, steps: int) -> Array:
    """Give the 13 numbers now and after each of that many steps."""
    frame = (orbit_radius_m, 0.0, 0.0, mean_motion(orbit_radius_m), 0.0, 0.0, 1.0)
    return _coast(np.array(state, float), mass.inertia, mass.centre_m, np.array(3 * [frame]), steps)


@kernel
def _coast(state: Array, inertia: Array, centre_m: Array, frames: Array, steps: int) -> Array:
    states, none, work = np.empty((steps + 1, 13)), np.zeros(3), workspace(frames, False)
    for k in range(steps + 1):
        for i in range(13):
            states[k, i] = state[i]
        advance(state, inertia, centre_m, none, none, frames, STEP_S, False, True, work)
    return states
