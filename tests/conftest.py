import importlib.util
import itertools
import os
import re
import subprocess

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import pytest
from hypothesis import settings

from relnav_geometry.target import load_target

from support import DEMO, RELNAV

settings.register_profile("quick", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("quick")
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_FIRST_DOMAIN = int(os.environ.get("RELNAV_FIRST_DOMAIN", "1")) + 34 * (_WORKER % 2)
_DOMAINS = itertools.cycle(range(_FIRST_DOMAIN, _FIRST_DOMAIN + 34))
_OPTIONAL = ("bpy", "ccsds_ndm", "filterpy", "playwright", "torch")
_MISSING = [name for name in _OPTIONAL if not importlib.util.find_spec(name)]
"""rosdep brings none of these, so `colcon test` leaves out the tests that need them."""
_NEEDED_BY_MARKER = {"blender": "bpy", "train": "torch"}


def pytest_report_header():
    return [f"not installed, so their tests are left out: {', '.join(_MISSING)}"] if _MISSING else []


def pytest_ignore_collect(collection_path):
    if collection_path.match("test_*.py"):
        imported = re.findall(r"^(?:from|import) (\w+)", collection_path.read_text(), re.MULTILINE)
        if set(imported) & set(_MISSING):
            return True
    return None


def pytest_runtest_setup(item):
    for marker, package in _NEEDED_BY_MARKER.items():
        if item.get_closest_marker(marker) and package in _MISSING:
            pytest.skip(f"needs {package}")


@pytest.fixture(scope="session")
def envisat():
    return load_target("envisat")


@pytest.fixture
def domain(monkeypatch):
    monkeypatch.setenv("ROS_DOMAIN_ID", str(number := next(_DOMAINS)))
    return number


@pytest.fixture(scope="session")
def live_run(tmp_path_factory):
    """One short run of the whole graph, through a dark span. Its users are in the xdist group `live`."""
    out = tmp_path_factory.mktemp("live") / "run"
    variables = {**os.environ, "ROS_DOMAIN_ID": str(next(_DOMAINS))}
    subprocess.run([*RELNAV, "run", *DEMO, "--speed", "max", "--out", out], env=variables, check=True, timeout=400)
    return out


@pytest.fixture(scope="module")
def each_picture_is_read_once(_read_pictures):
    """For the many tests that alter something else in one recording. Each picture is read by itself."""
    from relnav_perception.camera.detector import Detector

    detect = Detector.detect

    def remembering(self, image, camera, _t=None):
        key = (hash(image.tobytes()), camera.K.round(6).tobytes(), camera.is_pinhole)
        if key not in _read_pictures:
            _read_pictures[key] = detect(self, image, camera)
        return _read_pictures[key]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Detector, "detect", remembering)
        yield


@pytest.fixture(scope="session")
def _read_pictures():
    return {}
