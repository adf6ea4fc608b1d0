"""The default filter's step from corners, through the public interface alone, so that any release can run it.

As a program it times `demo` once for each line that it is sent, and prints the seconds.
"""

import json
import sys
import time

import numpy as np
from scipy.spatial.transform import Rotation

from relnav import Navigator, load_scenario, simulate
from relnav_geometry.target import load_target

_SETTLING_S, _CORNERS = 60, 11


def frames(scenario):
    """Give each second's names and pixels: the true ones of the nearest markers, with half a pixel of noise."""
    target, rng = load_target(scenario.target), np.random.default_rng(0)
    blind = {"camera.rate_hz": 0.01, "lidar.enabled": False, "duration_s": scenario.duration_s}
    for reading in simulate(load_scenario("demo", blind)):
        in_lvlh = reading.truth[:3] + Rotation.from_quat(reading.truth[6:10]).apply(target.markers_m.copy())
        points = in_lvlh @ scenario.camera.R_body_sensor
        nearest = np.sort(np.argsort(points[:, 2])[:_CORNERS])
        pixels = scenario.camera.project(points[nearest]) + 0.5 * rng.normal(size=(_CORNERS, 2))
        yield reading.t, [target.marker_names[index] for index in nearest], pixels


def step_seconds(scenario, given):
    navigator, seconds = Navigator(scenario), []
    for t, names, pixels in given:
        if t == 10:  # a first cloud frees the focal length, so that every state has a variance
            navigator.add_cloud(t, np.ones((1, 3)))
        navigator.add_corners(t, names, pixels)
        begun = time.thread_time()
        estimate = navigator.estimate(t)
        seconds.append(time.thread_time() - begun)
    assert estimate.mode == "tracking"
    return seconds[_SETTLING_S:]


if __name__ == "__main__":
    demo = load_scenario("demo", {"duration_s": 290})
    given = list(frames(demo))
    for _ in sys.stdin:
        print(json.dumps(step_seconds(demo, given)), flush=True)
