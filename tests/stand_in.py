"""The guidance in closed loop on a stand-in for navigation: the truth plus errors like the filter's."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from relnav import Estimate, load_scenario
from relnav_analysis.campaign.closed_loop import Pilot
from relnav_filter.estimate import INERTIA_TERMS, PointEstimate
from relnav_filter.safety.margins import Safety
from relnav_geometry.target import load_target
from relnav_sim_bridge.mass import true_mass
from relnav_sim_bridge.simulator import Simulator

NEAR = {"truth.position_m": [0, -30, 0], "truth.position_within_m": 0, "guidance.inspect_s": 5}
_MEMORY_S = 300


def _sigmas(range_m):
    """Along the sight and across it for the position and the velocity, then of the attitude and the rate."""
    if range_m > 800:
        return np.array([0.05 * range_m, 3, 3, 2e-5 * range_m, 0.005, 0.005, 0, 0, 0, 0, 0, 0])
    if range_m > 150:
        return np.array([3, 3, 3, 0.005, 0.005, 0.005, 0, 0, 0, 0, 0, 0])
    return np.array([0.012, 0.003, 0.003, 3e-4, 3e-4, 3e-4, 5e-4, 5e-4, 5e-4, 1e-5, 1e-5, 1e-5])


def _estimate(now, errors, figures):
    truth, range_m = now.relative, np.linalg.norm(now.relative[:3])
    axes = np.kron(np.eye(4), np.linalg.svd(truth[None, :3])[2].T)
    root = axes * _sigmas(range_m)
    error, covariance = root @ errors, root @ root.T
    if range_m > 150:
        point = PointEstimate("position", truth[:6] + error[:6], covariance[:6, :6])
        if range_m > 800:
            point = replace(point, phase="bearing")
        return Estimate(now.t, "acquiring", None, None, _point=point)
    q = (Rotation.from_rotvec(error[6:9]) * Rotation.from_quat(truth[6:10])).as_quat()
    state = np.concatenate([truth[:6] + error[:6], q, truth[10:] + error[9:]])
    levels = {"protection_m": 0.1 + 0.02 * range_m, "protection_rad": 0.02}
    return Estimate(now.t, "tracking", state, covariance, figures=figures | levels)


def flight(changes, spoil=lambda estimate, pilot: estimate):
    """Give the pilot, when its flight has ended. `spoil` may change each estimate."""
    scenario = load_scenario("rendezvous", {"truth.silent_spans_s": [[0, 1e6]], "truth.lidar.scan_s": 0, **changes})
    target = load_target(scenario.target)
    simulator = Simulator(scenario, target, commanded=True)
    pilot, safety = Pilot(scenario, target, simulator), Safety(target, scenario.chaser.radius_m)
    inertia = true_mass(scenario.truth, target)[1][[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    known = {f"inertia_{term}": value for term, value in zip(INERTIA_TERMS, inertia, strict=True)}
    rng = np.random.default_rng(scenario.seed)
    errors, kept = rng.normal(size=12), np.exp(-1 / _MEMORY_S)
    for now in simulator.instants():
        known = known if now.t else known | simulator.true_figures(now)
        errors = kept * errors + np.sqrt(1 - kept**2) * rng.normal(size=12)
        estimate = _estimate(now, errors, known)
        if estimate.state is not None:
            estimate = safety.assessed(estimate, scenario.orbit.semi_major_axis_m)
        pilot.sense(now, simulator.fix(now) if now.has_fix else None)
        if pilot.fly(now, spoil(estimate, pilot)).is_last:
            break
    return pilot
