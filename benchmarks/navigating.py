"""A frame and its cloud to a pose, through the public interface alone, so that any release can run it.

As a program it times the scenario that it is given, once for each line that it is sent, and prints the seconds.
"""

import json
import sys
import time

import cv2
import numpy as np

from relnav import Navigator, load_scenario, simulate

_ACQUIRING_S = 20


def lit(name, duration_s, changes=()):
    scenario = load_scenario(name, {"duration_s": duration_s, "truth.dark_spans_s": [], **dict(changes)})
    return scenario, list(simulate(scenario))


def tracking_seconds(navigator, readings):
    """For each reading after the acquisition; and the RMS error of position over the second half."""
    seconds, errors_m = [], []
    for reading in readings:
        begun = time.thread_time()
        if hasattr(reading, "odometry"):
            navigator.add_odometry(reading.t, reading.odometry, reading.attitude_covariance)
            navigator.add_thrust(reading.t, reading.thrust_m_s2)
        navigator.add_image(reading.t, reading.image)
        times_s = getattr(reading, "cloud_times_s", None)
        navigator.add_cloud(reading.t, reading.cloud, *(() if times_s is None else (times_s,)))
        state = navigator.estimate(reading.t).state
        seconds.append(time.thread_time() - begun)
        errors_m.append(np.nan if state is None else np.linalg.norm(state[:3] - reading.truth[:3]))
    rms_m = float(np.sqrt(np.mean(np.square(errors_m[len(errors_m) // 2 :]))))
    assert rms_m < 0.1
    return seconds[_ACQUIRING_S:], rms_m


if __name__ == "__main__":
    cv2.setNumThreads(1)
    scenario, readings = lit(sys.argv[1], 150)
    for _ in sys.stdin:
        print(json.dumps(tracking_seconds(Navigator(scenario), readings)[0]), flush=True)
