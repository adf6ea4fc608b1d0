"""`make bench`: every speed target, as a Markdown table.

Run it on a quiet machine. Arguments pick benchmarks by name.
"""

import os
import sys
import tempfile
from pathlib import Path

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST")

import cv2
import graph
import kernels

cv2.setNumThreads(1)
print("| Work | Target | Median (10th to 90th percentile) | Met |\n|---|---|---|---|")
with tempfile.TemporaryDirectory() as folder:
    alone = (kernels.ukf_step, kernels.filter_step, kernels.registration)
    for benchmark in (*alone, kernels.frame_to_pose, graph.throughput, graph.latency, graph.idle, graph.campaign):
        if benchmark.__name__ in sys.argv[1:] or not sys.argv[1:]:
            benchmark() if benchmark in alone else benchmark(Path(folder))
