"""Track for 20 s, predict where the launch adapter will be 10 s later, and see where it then is."""

import numpy as np

import relnav

PREDICTED_AT_S = 20
scenario = relnav.load_scenario("demo", {"duration_s": 30, "seed": 900})
navigator = relnav.Navigator(scenario)

for reading in relnav.simulate(scenario):
    navigator.add_image(reading.t, reading.image)
    navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
    estimate = navigator.estimate(reading.t)
    if reading.t == PREDICTED_AT_S:
        start, _ = estimate.frame("launch_adapter")
        predicted, covariance = navigator.predict(scenario.duration_s).frame("launch_adapter")

end, _ = estimate.frame("launch_adapter")
moved_m = np.linalg.norm(end[:3] - start[:3])
error_m = np.linalg.norm(end[:3] - predicted[:3])
sigma_m = np.sqrt(covariance[:3, :3].trace())
print(f"The adapter moved {moved_m:.2f} m, and is {1e3 * error_m:.1f} mm from where it was predicted.")
print(f"The prediction's sigma was {1e3 * sigma_m:.1f} mm.")
