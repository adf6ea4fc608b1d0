"""Give the filter the corners from your own detector, for a target that has markers and no mesh.

The "detector" here projects the corners of a spinning box, and adds half a pixel of noise.
"""

import json
import tempfile
from itertools import product
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

import relnav

MARKERS_M = dict(zip("ABCDEFGH", product((-0.5, 0.5), (-0.3, 0.3), (-0.2, 0.2)), strict=True))
POSITION_M = np.array([0.2, -0.1, 5.0])
RATE_RAD_S = np.array([0.02, 0.05, 0.01])
CAMERA = {"width": 1280, "height": 960, "fx": 1000, "fy": 1000, "cx": 640, "cy": 480, "rpy_rad": [0, 0, 0]}
rng = np.random.default_rng(900)


def detect(t):
    points_m = POSITION_M + Rotation.from_rotvec(t * RATE_RAD_S).apply(list(MARKERS_M.values()))
    pixels = CAMERA["fx"] * points_m[:, :2] / points_m[:, 2:] + (CAMERA["cx"], CAMERA["cy"])
    return pixels + rng.normal(scale=0.5, size=pixels.shape)


with tempfile.TemporaryDirectory() as folder:
    # JSON is valid YAML. With no orbit and no turn of the camera, poses are in the camera's optical frame.
    Path(folder, "box.yaml").write_text(json.dumps({"name": "box", "markers_m": MARKERS_M}))
    settings = {
        "target": "box.yaml",
        "camera": CAMERA,
        "lidar": {"enabled": False},
        "filter": {"motion": "constant_rate"},
    }
    Path(folder, "bench.yaml").write_text(json.dumps(settings))
    navigator = relnav.Navigator(relnav.load_scenario(Path(folder, "bench.yaml")))

for t in range(30):
    navigator.add_corners(t, list(MARKERS_M), detect(t))
    estimate = navigator.estimate(t)

print("position, m:", estimate.state[:3].round(3), "truly", POSITION_M)
print("rate, rad/s:", estimate.state[10:].round(3), "truly", RATE_RAD_S)
