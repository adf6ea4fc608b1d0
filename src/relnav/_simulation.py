"""The simulator's part of the Python interface."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from relnav._scenario import Scenario, target_of
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_sim_bridge.simulator import Instant, Simulator


@dataclass(frozen=True, eq=False)
class Reading:
    """What the simulated sensors give at one time, with the truth.

    A sensor that sends nothing at that time gives None, and is left out of the dicts.
    """

    t: float
    """Seconds from the scenario's start."""
    image: Array | None
    """The grey image of `camera`."""
    cloud: Array | None
    """The (n, 3) returns of `lidar`, in its own frame."""
    truth: Array
    """The target's true state, laid out like `Estimate.state`."""
    cloud_times_s: Array | None = None
    """Each return's time in seconds after `t`. None for an instant scan."""
    odometry: Array | None = None
    """The chaser's own state, as `Navigator.add_odometry` takes it."""
    attitude_covariance: Array | None = None
    """The 3 x 3 covariance of the attitude in `odometry`."""
    thrust_m_s2: Array | None = None
    """The acceleration from thrust in the Imu's axes, as the mean since the last reading."""
    rate_rad_s: Array | None = None
    """The body's inertial rate in the Imu's axes, as the mean since the last reading."""
    images: dict[str, Array] = field(default_factory=dict)
    """Every camera's image, by name."""
    clouds: dict[str, Array] = field(default_factory=dict)
    """Every LiDAR's (n, 3) returns, by name."""
    clouds_times_s: dict[str, Array | None] = field(default_factory=dict)
    """The times of the returns in `clouds`, by the LiDAR's name."""


def _reading(simulator: Simulator, now: Instant) -> Reading:
    images = {name: simulator.image(now, name) for name in now.cameras}
    scans = {name: simulator.cloud(now, name) for name in now.lidars}
    clouds = {name: scan.points_m.astype(np.float32) for name, scan in scans.items()}
    times_s = {name: scan.times_s for name, scan in scans.items()}
    fix = simulator.fix(now) if now.has_fix else None
    has_imu = simulator.world.truth.chaser.published
    return Reading(
        t=now.t,
        image=images.get("camera"),
        cloud=clouds.get("lidar"),
        truth=now.relative,
        cloud_times_s=times_s.get("lidar"),
        odometry=np.array([*fix.state, *fix.q_inertial_body]) if fix else None,
        attitude_covariance=fix.attitude_covariance if fix else None,
        thrust_m_s2=simulator.acceleration(now) if has_imu else None,
        rate_rad_s=simulator.rate(now) if has_imu else None,
        images=images,
        clouds=clouds,
        clouds_times_s=times_s,
    )


def simulate(scenario: Scenario) -> Iterator[Reading]:
    """Yield the scenario's sensor readings in order of time, with the chaser flying as the scenario says."""
    simulator = Simulator(scenario, target_of(scenario))
    for now in simulator.instants():
        yield _reading(simulator, now)


class Simulation:
    """The scenario's world, with a chaser that you fly. The scenario's own `controller` plays no part."""

    reading: Reading
    """The newest reading."""

    def __init__(self, scenario: Scenario) -> None:
        """Start at t = 0, with the first reading in `reading`."""
        self._simulator = Simulator(scenario, target_of(scenario), commanded=True)
        assert self._simulator.commanded
        self._thrusters = self._simulator.commanded.thrusters
        self._instants = self._simulator.instants()
        self.reading = _reading(self._simulator, next(self._instants))

    @property
    def clipped(self) -> int:
        """The number of wrenches so far that were past the chaser's limits, and were clipped to them."""
        return self._thrusters.clipped

    @property
    def delta_v_m_s(self) -> float:
        """The integral so far of the norm of the true acceleration from the commanded thrust."""
        return self._thrusters.delta_v_m_s

    def step(self, force_n: ArrayLike, torque_n_m: ArrayLike | None = None) -> Reading:
        """Hold a force and a torque in the body's axes until the next reading, and return that reading.

        With no torque, the chaser's attitude keeps to `truth.pointing`. A step past the scenario's `duration_s` raises
        `InputError`.
        """
        if self.reading.t >= int(self._simulator.world.duration_s):
            raise InputError(f"the scenario has ended, at t = {self.reading.t:g}; raise duration_s to go on")
        self._thrusters.command(force_n, torque_n_m)
        self.reading = _reading(self._simulator, next(self._instants))
        return self.reading
