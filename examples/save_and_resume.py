"""Save a checkpoint in flight, and carry on from it in a new navigator, which needs no acquisition."""

import tempfile
from itertools import islice
from pathlib import Path

import relnav

scenario = relnav.load_scenario("demo", {"duration_s": 12, "seed": 900})
readings = relnav.simulate(scenario)


def step(navigator, reading):
    navigator.add_image(reading.t, reading.image)
    navigator.add_cloud(reading.t, reading.cloud, reading.cloud_times_s)
    return navigator.estimate(reading.t)


first = relnav.Navigator(scenario)
for reading in islice(readings, 10):
    step(first, reading)

with tempfile.TemporaryDirectory() as folder:
    first.save(Path(folder, "checkpoint.json"))
    second = relnav.Navigator(scenario, resume=Path(folder, "checkpoint.json"))

for reading in readings:
    original = step(first, reading)
    resumed = step(second, reading)
    print(f"{reading.t:3.0f} s  original y {original.state[1]:.6f} m, resumed y {resumed.state[1]:.6f} m")
