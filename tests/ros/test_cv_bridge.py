"""Debian's python3-cv-bridge is built against its own NumPy and OpenCV, so the comparison runs beside them."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

DEBIAN = Path("/usr/lib/python3/dist-packages")
COMPARISON = """
from types import SimpleNamespace
import numpy as np
from relnav_ros.messages import images

bridge, rng, compared, calls = images.cv_bridge(), np.random.default_rng(0), [], []
spy = SimpleNamespace(imgmsg_to_cv2=lambda *given: calls.append(1) or bridge.imgmsg_to_cv2(*given))
for encoding, (size, channels, _) in images.ENCODINGS.items():
    for big in range(size):
        step, data = 16 * size * channels, rng.bytes(12 * 16 * size * channels)
        message = SimpleNamespace(encoding=encoding, width=16, height=12, step=step, is_bigendian=big, data=data)
        try:
            theirs = bridge.imgmsg_to_cv2(message, "mono8")
        except Exception:
            continue
        assert np.array_equal(images.grey(message), theirs), encoding
        assert np.array_equal(images.grey(message, spy), theirs), encoding
        compared.append(encoding)
assert {"mono8", "mono16", "rgb8", "bgra8", "bayer_grbg8"} <= set(compared), compared
assert len(calls) == 9
"""


@pytest.mark.skipif(
    not os.environ.get("CI") and not (DEBIAN / "cv_bridge").exists(), reason="needs Debian's python3-cv-bridge"
)
def test_our_decoding_equals_cv_bridges_and_the_path_through_it_works(tmp_path):
    for entry in DEBIAN.iterdir():
        if entry.name.startswith(
            ("numpy", "cv2", "cv_bridge", "sensor_msgs", "std_msgs", "geometry_msgs", "genpy", "genmsg")
        ):
            (tmp_path / entry.name).symlink_to(entry)
    variables = {**os.environ, "PYTHONPATH": str(tmp_path), "NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", COMPARISON], env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
