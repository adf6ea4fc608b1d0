"""The target's motion for the next minutes if nothing thrusts: the filter's own model, without a covariance."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from relnav_dynamics.hill import mean_motion
from relnav_dynamics.relative import propagate
from relnav_geometry.kernels import kernel
from relnav_geometry.rotations import matrix, put, quad, skew
from relnav_geometry.target import Target
from relnav_io.arrays import Array

STEP_S = 1.0
_SPHERE = {"xx": 1 / 3, "yy": 1 / 3, "zz": 1 / 3, "xy": 0.0, "xz": 0.0, "yz": 0.0}


@dataclass(frozen=True, eq=False)
class Mass:
    inertia: Array
    """xx, yy, zz, xy, xz and yz, at any scale."""
    centre_m: Array
    """In `target`."""

    @classmethod
    def published(cls, figures: Mapping[str, float], target: Target) -> "Mass":
        """Take it from an estimate's figures. What they lack is the target's own, or a sphere's."""
        stated = dict(_SPHERE)
        if (tensor := target.inertia_kg_m2) is not None:
            stated = dict(zip(_SPHERE, tensor[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]].tolist(), strict=True))
        inertia = [figures.get(f"inertia_{term}", value) for term, value in stated.items()]
        centre_m = [
            figures.get(f"com_{axis}_m", value) for axis, value in zip("xyz", target.centre_of_mass_m, strict=True)
        ]
        return cls(np.array(inertia), figures.get("target_scale", 1.0) * np.array(centre_m))

    def centre_state(self, state: Array) -> Array:
        return centre_state(state, self.centre_m)


def centre_state(state: Array, centre_m: Array) -> Array:
    """Give the position and the velocity of the centre of mass, from the 13 numbers of the origin."""
    R_lvlh_target = matrix(quad(state, 6))
    arm = np.array([centre_m, skew(state[10:]) @ centre_m])
    return np.asarray(state[:6] + (arm @ R_lvlh_target.T).ravel())


def coast(state: Array, mass: Mass, orbit_radius_m: float, steps: int) -> tuple[Array, Array]:
    """Give the 13 numbers now and after each of that many steps, and R_lvlh_target with each."""
    frames = np.tile([orbit_radius_m, 0.0, 0.0, mean_motion(orbit_radius_m), 0.0, 0.0, 1.0], (3, 1))
    return _coast(np.array([state]), np.array([mass.inertia]), np.array([mass.centre_m]), frames, steps)


@kernel
def _coast(state: Array, inertia: Array, centre_m: Array, frames: Array, steps: int) -> tuple[Array, Array]:
    states, attitudes, none = np.empty((steps + 1, 13)), np.empty((steps + 1, 9)), np.zeros((1, 3))
    for k in range(steps + 1):
        put(states[k], 0, state[0])
        put(attitudes[k], 0, matrix(quad(state[0], 6)).ravel())
        propagate(state, inertia, centre_m, none, none, frames, STEP_S, False, True)
    return states, attitudes.reshape(-1, 3, 3)
