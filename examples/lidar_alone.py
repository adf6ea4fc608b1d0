"""Navigate with a scanning LiDAR and no camera, from a chaser that publishes its own state."""

import numpy as np

import relnav

scenario = relnav.load_scenario("lidar", {"duration_s": 10, "seed": 900})
navigator = relnav.Navigator(scenario)
phases = []

for reading in relnav.simulate(scenario):
    navigator.add_odometry(reading.t, reading.odometry, reading.attitude_covariance)
    navigator.add_thrust(reading.t, reading.thrust_m_s2)
    navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
    estimate = navigator.estimate(reading.t)
    phases.append(estimate.phase)

    # The position is published before the attitude is known, with a covariance to match.
    if estimate.translation is not None:
        error_m = np.linalg.norm(estimate.translation[:3] - reading.truth[:3])
        sigma_m = np.sqrt(estimate.translation_covariance[:3, :3].trace())
        print(f"{reading.t:3.0f} s  {estimate.phase}: error {error_m:.3f} m, sigma {sigma_m:.3f} m")
