import subprocess
import sys

import pytest

SCRIPT = """
import gc, sys
from numba.core.dispatcher import Dispatcher
from relnav import Navigator
from relnav import load_scenario
from relnav import simulate
from relnav_filter.warm_up import warm_up
from relnav_geometry.target import load_target
from relnav_perception.association import Associator
from relnav_perception.camera.detector import Detector

def loaded():
    return {(k.__name__, s) for k in gc.get_objects() if isinstance(k, Dispatcher) for s in k.signatures}

changes = {"duration_s": 9, "seed": 903, "filter.preset": sys.argv[1], "truth.draw_prior": sys.argv[1] == "paper"}
scenario, target = load_scenario(sys.argv[2], changes), load_target("envisat")
readings, navigator = list(simulate(scenario)), Navigator(scenario)
warm_up(scenario.filter, target, scenario)
Associator.warm_up()
Detector(target, scenario.detector).warm_up()
before = loaded()
for reading in readings:
    navigator.add_image(reading.t, reading.image)
    navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
    mode = navigator.estimate(reading.t).mode
print(mode, navigator.estimate(15).mode, loaded() - before)
"""


@pytest.mark.parametrize(
    ("preset", "scenario"), [("default", "eclipse"), ("default", "derelict"), ("paper", "eclipse")]
)
def test_a_track_and_an_outage_need_no_kernel_that_the_nodes_did_not_load_at_their_start(preset, scenario):
    done = subprocess.run([sys.executable, "-c", SCRIPT, preset, scenario], capture_output=True, text=True, timeout=400)
    assert done.stdout == "tracking coasting set()\n", done.stderr
