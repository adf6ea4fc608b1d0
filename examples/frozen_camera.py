"""Freeze the camera in flight, and watch relnav exclude it and carry on with the LiDAR."""

import numpy as np

import relnav

FROZEN_FROM_S = 20
scenario = relnav.load_scenario("demo", {"duration_s": 26, "seed": 900})
navigator = relnav.Navigator(scenario)

for reading in relnav.simulate(scenario):
    if reading.t <= FROZEN_FROM_S:
        image = reading.image
    navigator.add_image(reading.t, image)
    navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
    estimate = navigator.estimate(reading.t)

    if reading.t >= FROZEN_FROM_S:
        error_m = np.linalg.norm(estimate.state[:3] - reading.truth[:3])
        print(
            f"{reading.t:3.0f} s  {estimate.mode}: error {error_m:.3f} m, protection {estimate.protection_m:.3f} m, "
            f"fault-tolerant {estimate.figures['fault_tolerant']:.0f}  {estimate.warning}"
        )
