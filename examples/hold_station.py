"""Hold the target 30 m behind the chaser, on relnav's own estimate: python hold_station.py [SECONDS]"""

import sys

import numpy as np

import relnav

WANTED_M = np.array([0.0, -30.0, 0.0])  # the target's place in lvlh
BANDWIDTH_RAD_S = 0.25

scenario = relnav.load_scenario("demo", {"duration_s": float(sys.argv[1]) if sys.argv[1:] else 120})
simulation = relnav.Simulation(scenario)
navigator = relnav.Navigator(scenario)
reading = simulation.reading
while reading.t < scenario.duration_s:
    navigator.add_odometry(reading.t, reading.odometry, reading.attitude_covariance)
    navigator.add_thrust(reading.t, reading.thrust_m_s2)
    navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
    navigator.add_image(reading.t, reading.image)
    estimate = navigator.estimate(reading.t)

    force_n = np.zeros(3)
    if estimate.state is not None and estimate.figures["clearance_m"] > 0:
        # The chaser follows the target's error. With no torque, its body keeps the axes of lvlh.
        error_m, velocity_m_s = estimate.state[:3] - WANTED_M, estimate.state[3:6]
        force_n = scenario.chaser.mass_kg * BANDWIDTH_RAD_S * (BANDWIDTH_RAD_S * error_m + 1.6 * velocity_m_s)
    reading = simulation.step(force_n)

print(f"{np.linalg.norm(reading.truth[:3] - WANTED_M):.3f} m from the station, for {simulation.delta_v_m_s:.2f} m/s")
