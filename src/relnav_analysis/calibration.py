"""A run's calibration: the piece of scenario that the next run can start from, and a simulated run's true values."""

import csv
from pathlib import Path

from relnav_analysis.run_folder import TRUE_CALIBRATION, cell, read_experiment
from relnav_geometry.target import load_target
from relnav_io.files import replacing
from relnav_sim_bridge.simulator import Simulator


def write_true_calibration(folder: Path, last_t: float) -> None:
    """The simulator depends only on its scenario, so its rig's errors can be had again without the graph."""
    world = read_experiment(folder).model_copy(update={"duration_s": max(last_t, 1e-3)})
    simulator = Simulator(world, load_target(world.target))
    with replacing(folder / TRUE_CALIBRATION) as scratch, scratch.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        for instant in simulator.instants():
            row = {"t": instant.t, **simulator.true_figures(instant)}
            if instant.t == 0:
                writer.writerow(row)
            if instant.t.is_integer():
                writer.writerow(map(cell, row.values()))
