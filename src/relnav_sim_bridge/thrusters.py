"""The chaser's actuators: what they make of a commanded wrench."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_sim_bridge.settings import World
from relnav_sim_bridge.streams import Stream, generator


def _vector(values: ArrayLike, name: str) -> Array:
    try:
        vector = np.array(values, float)
    except (TypeError, ValueError):
        vector = np.empty(0)
    if vector.shape != (3,) or not np.isfinite(vector).all():
        raise InputError(f"{name}: give three finite numbers, in the body's axes")
    return vector


class Thrusters:
    def __init__(self, world: World) -> None:
        self._chaser = world.chaser
        errors = world.truth.thrust
        self._least_impulse_n_s = errors.least_impulse_n_s
        rng = generator(Stream.THRUST, world.seed)
        axis = rng.normal(size=3)
        turn = Rotation.from_rotvec(errors.turn_deg * axis / np.linalg.norm(axis), degrees=True)
        self._given_per_asked = (1 + rng.choice([-1, 1]) * errors.scale_error) * turn.as_matrix()
        self._force_n = np.zeros(3)
        self.torque_n_m: Array | None = None
        self.clipped = 0
        """The commands so far that were past a limit."""
        self.refused = 0
        """Those that were not finite."""
        self.delta_v_m_s = 0.0
        """The integral of the true acceleration's norm."""

    def command(self, force_n: ArrayLike, torque_n_m: ArrayLike | None) -> None:
        """It holds until the next one. One that is refused leaves the last one standing."""
        try:
            force = _vector(force_n, "force_n")
            torque = np.zeros(3) if torque_n_m is None else _vector(torque_n_m, "torque_n_m")
        except InputError:
            self.refused += 1
            raise
        most_n, most_n_m = self._chaser.max_force_n, self._chaser.max_torque_n_m
        self.clipped += bool(np.abs(force).max() > most_n or np.abs(torque).max() > most_n_m)
        self._force_n = force.clip(-most_n, most_n)
        self.torque_n_m = None if torque_n_m is None else torque.clip(-most_n_m, most_n_m)

    def fire(self, duration_s: float) -> Array:
        """Return the true acceleration over that time, in the body's axes."""
        given_n = np.where(np.abs(self._force_n) * duration_s < self._least_impulse_n_s, 0.0, self._force_n)
        acceleration_m_s2: Array = self._given_per_asked @ given_n / self._chaser.mass_kg
        self.delta_v_m_s += math.hypot(*acceleration_m_s2.tolist()) * duration_s
        return acceleration_m_s2
