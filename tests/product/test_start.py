import subprocess
import sys

SCRIPT = """
import gc
from numba.core.dispatcher import Dispatcher
from relnav import Navigator, load_scenario, simulate
from relnav_filter.rehearsal import rehearse
from relnav_geometry.target import load_target
from relnav_perception.association import Associator
from relnav_perception.detector import Detector

def loaded():
    return {(k.__name__, s) for k in gc.get_objects() if isinstance(k, Dispatcher) for s in k.signatures}

scenario, target = load_scenario("eclipse", {"duration_s": 9, "seed": 903}), load_target("envisat")
readings = list(simulate(scenario))
rehearse(scenario.filter, target, scenario)
Associator.rehearse()
Detector(target, scenario.detector).rehearse()
before, navigator = loaded(), Navigator(scenario)
for reading in readings:
    navigator.add_image(reading.t, reading.image)
    navigator.add_cloud(reading.t, reading.cloud)
    mode = navigator.estimate(reading.t).mode
print(mode, loaded() - before)
"""


def test_a_track_needs_no_kernel_that_the_nodes_did_not_load_at_their_start():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=400)
    assert done.stdout == "tracking set()\n", done.stderr
