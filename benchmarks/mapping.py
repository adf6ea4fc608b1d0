"""A target that has no mesh: a cloud's time beside KISS-ICP's, and a whole orbit."""

import time

import numpy as np
import psutil
from common import ms, report
from unknown_flights import step

from relnav import Navigator, load_scenario, simulate
from relnav_analysis.metrics import state_errors
from relnav_analysis.own_frame import in_own_frame

UNKNOWN = {"target": "unknown", "truth.target": "envisat", "seed": 1}
VOXELS_M = (0.25, 0.5, 1.0)
"""KISS-ICP's default for a range of 100 m is the last."""


def _kiss(voxel_m):
    from kiss_icp.config import KISSConfig
    from kiss_icp.kiss_icp import KissICP

    config = KISSConfig()
    config.mapping.voxel_size, config.data.deskew, config.registration.max_num_threads = voxel_m, False, 1
    return KissICP(config)


def _cpu_s(work, *arguments):
    start = time.process_time()
    work(*arguments)
    return time.process_time() - start


def mapped_cloud(_):
    """Ours is the whole second: the odometry, the cloud, the filter, and the estimate with its figures of safety."""
    scenario = load_scenario("lidar", UNKNOWN | {"duration_s": 600})
    readings = list(simulate(scenario))
    warming = Navigator(scenario)
    for reading in readings[:12]:
        step(warming, reading)
    navigator, peers, seconds = Navigator(scenario), [_kiss(voxel_m) for voxel_m in VOXELS_M], []
    for reading in readings:
        points = reading.cloud.astype(float)
        theirs = [_cpu_s(peer.register_frame, points, np.empty(0)) for peer in peers]
        seconds.append([_cpu_s(step, navigator, reading), *theirs])
    ours, *theirs = np.transpose(seconds)
    for voxel_m, peer in zip(VOXELS_M, theirs, strict=True):
        ratio = np.median(ours) / np.median(peer)
        work = f"A cloud of an unknown target, beside KISS-ICP at {voxel_m} m"
        report(work, f"{ms(ours)} and {ms(peer)}: {ratio:.2f} times", "2 times", ratio <= 2)
    report("The slowest such cloud", f"{ours.max():.2f} s", "1 s", ours.max() < 1)


def mapped_orbit(_):
    scenario = load_scenario("lidar", UNKNOWN | {"duration_s": 6010})
    navigator, process = Navigator(scenario), psutil.Process()
    truth, states, memory = np.zeros((6011, 13)), np.full((6011, 13), np.nan), np.zeros(6011)
    for second, reading in enumerate(simulate(scenario)):
        truth[second], memory[second] = reading.truth, process.memory_info().rss
        if (state := step(navigator, reading).state) is not None:
            states[second] = state
    truth[60:] = in_own_frame(truth[60:], states[60:], is_round=False)
    tenths = np.square(state_errors(truth, states)[1:]).reshape(10, -1, 4, 3).sum(axis=3).mean(axis=1)[[1, 9]] ** 0.5
    (first_mm, last_mm), (first_deg, last_deg) = 1e3 * tenths[:, 0], np.degrees(tenths[:, 2])
    figures = f"{last_mm:.0f} mm and {last_deg:.3f} deg, after {first_mm:.0f} mm and {first_deg:.3f} deg"
    is_met = last_mm <= first_mm and last_deg <= first_deg
    report("An orbit on an unknown target: its last tenth, after its second", figures, "no worse", is_met)
    growth = memory[1200:].max() / memory[:1200].max() - 1
    report("Its memory after 20 minutes", f"{growth:+.1%} of {memory[:1200].max() / 1e6:.0f} MB", "10 %", growth < 0.1)
