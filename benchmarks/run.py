"""`make bench`: every speed target, as a Markdown table. `make soak`: the long runs.

Run it on a quiet machine. Arguments pick benchmarks by name.
"""

import os
import sys
import tempfile
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST")

import acquisition
import approach
import clutter
import cv2
import endurance
import following
import graph
import guiding
import kernels
import live
import mapping
import ranging
import tracking
import unknown_flights
import view

SPEED = (
    *(kernels.ukf_step, kernels.filter_step, kernels.one_pose, ranging.local, ranging.search, ranging.rays),
    *(tracking.beside_release, tracking.step_beside_release, tracking.derelict, tracking.ten_times, live.fast_camera),
    *(tracking.process_beside_release, tracking.many_sensors),
    *(kernels.detector, graph.throughput, graph.latency, graph.starting, graph.campaign),
    *(view.view_latency, acquisition.fine_mesh, following.followed_frame, approach.far_frame),
    *(guiding.guidance_step, guiding.rendezvous, mapping.mapped_cloud),
)
LONG = (endurance.long_input, endurance.large_bag, endurance.ten_orbits, acquisition.no_target)
LONG += (clutter.cluttered_table, clutter.table_without_target)
LONG += (following.camera_carries_on, following.to_the_adapter, following.lost_target)
LONG += (approach.angles_alone, approach.apparent_size, approach.few_returns, approach.dark_at_200_m)
LONG += (approach.there_and_back, approach.cold_start_up_close, approach.empty_sky)
LONG += (mapping.mapped_orbit, unknown_flights.unknown_stage, unknown_flights.second_run)
HALF_AN_HOUR = (unknown_flights.unknown_flights,)
WITH_BLENDER = (following.camera_carries_on_in_cycles,)
BY_NAME = {
    "speed": SPEED,
    "long": LONG,
    **{benchmark.__name__: [benchmark] for benchmark in SPEED + LONG + HALF_AN_HOUR + WITH_BLENDER},
}

cv2.setNumThreads(1)
if unknown := set(sys.argv[1:]) - set(BY_NAME):
    sys.exit(f"no benchmark is called {min(unknown)}; choose from {', '.join(BY_NAME)}")
print("| Work | Target | Median (10th to 90th percentile) | Met |\n|---|---|---|---|")
for name in sys.argv[1:] or ["speed"]:
    for benchmark in BY_NAME[name]:
        with tempfile.TemporaryDirectory() as folder:
            benchmark(Path(folder))
