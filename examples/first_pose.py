"""Navigate on simulated images and clouds, and compare each estimate with the truth."""

import numpy as np

import relnav

scenario = relnav.load_scenario("demo", {"duration_s": 12, "seed": 900})
navigator = relnav.Navigator(scenario)

for reading in relnav.simulate(scenario):
    navigator.add_image(reading.t, reading.image)
    navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
    estimate = navigator.estimate(reading.t)

    if estimate.state is None:
        print(f"{reading.t:3.0f} s  {estimate.mode}: {estimate.cause}")
        continue
    error_m = np.linalg.norm(estimate.state[:3] - reading.truth[:3])
    sigma_m = np.linalg.norm(estimate.sigmas[:3])
    print(f"{reading.t:3.0f} s  {estimate.mode}: error {1e3 * error_m:.1f} mm, sigma {1e3 * sigma_m:.1f} mm")
