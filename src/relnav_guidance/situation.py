"""What the guidance believes: navigation's estimate, or its own dead reckoning from the last one that it took."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.spatial.transform import Rotation

from relnav_dynamics import hill
from relnav_dynamics.coasting import STEP_S, Mass, coast
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.keep_out import KeepOut

HORIZON_S = 240
"""Of the tumble's prediction. The guidance steps once a second, so this is also a number of steps."""
_BURN_S = 10.0
"""A burn's error is the same in each of its seconds, so as white noise it is scaled by about its length."""


class Navigated(Protocol):
    """What navigation publishes in its status."""

    @property
    def t(self) -> float: ...
    @property
    def phase(self) -> str: ...
    @property
    def state(self) -> Array | None: ...
    @property
    def covariance(self) -> Array | None: ...
    @property
    def translation(self) -> Array | None: ...
    @property
    def translation_covariance(self) -> Array | None: ...
    @property
    def figures(self) -> dict[str, float]: ...
    @property
    def outage_s(self) -> float: ...
    @property
    def warning(self) -> str: ...
    @property
    def excluded(self) -> tuple[str, ...]: ...


@dataclass(frozen=True, eq=False)
class Situation:
    """Places are from the target's centre of mass, in the axes of `lvlh`."""

    t: float
    chaser: Array
    """Its position and velocity."""
    covariance: Array
    target: Array | None
    """The 13 numbers of the pose, of which only the attitude and the rate are kept up."""
    mass: Mass
    figures: dict[str, float]
    shape: KeepOut
    orbit_radius_m: float

    @classmethod
    def of(cls, estimate: Navigated, target: Target, shape: KeepOut, orbit_radius_m: float) -> "Situation | None":
        if estimate.translation is None or estimate.translation_covariance is None:
            return None
        mass = Mass.published(estimate.figures, target)
        centre = estimate.translation if estimate.state is None else mass.centre_state(estimate.state)
        known = estimate.translation_covariance, estimate.state, mass, estimate.figures
        return cls(estimate.t, -centre, *known, shape, orbit_radius_m)

    def after(self, acceleration_m_s2: Array, thrust_sigma: float) -> "Situation":
        """Give it one step later, under that thrust."""
        transition, gain = hill.transition(self.n, STEP_S), hill.held_thrust(self.n, STEP_S)
        noise = _BURN_S * thrust_sigma**2 * (acceleration_m_s2 @ acceleration_m_s2) * gain @ gain.T
        return replace(
            self,
            t=self.t + STEP_S,
            chaser=transition @ self.chaser + gain @ acceleration_m_s2,
            covariance=transition @ self.covariance @ transition.T + noise,
            target=None if self.target is None else self._tumble[0][1],
        )

    def sigmas_from(self, other: "Situation") -> float:
        """Give the Mahalanobis distance between the two positions."""
        apart_m = self.chaser[:3] - other.chaser[:3]
        return float(np.sqrt(apart_m @ np.linalg.solve((self.covariance + other.covariance)[:3, :3], apart_m)))

    @property
    def n(self) -> float:
        return hill.mean_motion(self.orbit_radius_m)

    @property
    def range_m(self) -> float:
        return float(np.linalg.norm(self.chaser[:3]))

    @property
    def range_sigma_m(self) -> float:
        sight = self.chaser[:3] / self.range_m
        return float(np.sqrt(sight @ self.covariance[:3, :3] @ sight))

    @cached_property
    def sweep_m(self) -> float:
        return self.shape.sweep_m(self.mass.centre_m, self.figures)

    def path_of(self, point_m: Array) -> Array:
        """Give the position and the velocity of a point of `target`, now and after each step to the horizon."""
        states, R_lvlh_target = self._tumble
        arm_m = point_m - self.mass.centre_m
        velocities = np.einsum("nij,nj->ni", R_lvlh_target, np.cross(states[:, 10:], arm_m))
        return np.hstack([R_lvlh_target @ arm_m, velocities])

    def distances(self, positions_m: Array, steps: Array) -> tuple[Array, Array]:
        """Give the distances from the target of (..., len(steps), 3) places at those steps, and the ways from it."""
        R_lvlh_target = self._tumble[1][steps]
        points_m = (positions_m[..., None, :] @ R_lvlh_target)[..., 0, :] + self.mass.centre_m
        distances_m, away = self.shape.distances(points_m.reshape(-1, 3), self.figures)
        away = R_lvlh_target @ away.reshape(*positions_m.shape, 1)
        return distances_m.reshape(positions_m.shape[:-1]), away[..., 0]

    @cached_property
    def _tumble(self) -> tuple[Array, Array]:
        assert self.target is not None
        states = coast(self.target, self.mass, self.orbit_radius_m, HORIZON_S)
        return states, Rotation.from_quat(states[:, 6:10]).as_matrix()
