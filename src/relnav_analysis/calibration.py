"""A run's calibration: the piece of scenario that the next run can start from, and a simulated run's true values."""

import logging
from pathlib import Path

import numpy as np
import yaml

from relnav_analysis.run_folder import (
    CALIBRATION,
    CALIBRATION_HEADING,
    TRUE_CALIBRATION,
    is_saved_calibration,
    read_experiment,
)
from relnav_filter.saving.calibration_file import saved_calibration
from relnav_geometry.target import load_target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import replacing, write_text
from relnav_io.tables import number_cells, text_cell

_log = logging.getLogger("relnav")


def write_calibration(folder: Path, estimate: dict[str, Array]) -> None:
    """From the last row that has a pose. A file of that name which no run wrote, such as a camera's, is left alone."""
    posed = np.flatnonzero(np.isfinite(estimate["x"]))
    if not len(posed):
        return
    figures = {name: float(column[posed[-1]]) for name, column in estimate.items() if column.dtype.kind == "f"}
    try:
        saved = saved_calibration(figures, read_experiment(folder))
    except InputError as error:
        _log.warning("%s; %s is not written", error, CALIBRATION)
        return
    path = folder / CALIBRATION
    if saved and path.exists() and not is_saved_calibration(path):
        _log.warning("%s: is not from relnav, and is kept; move it and run `relnav report %s`", path, folder)
    elif saved:
        write_text(path, CALIBRATION_HEADING + yaml.safe_dump(saved, sort_keys=False, default_flow_style=None))


def write_true_calibration(folder: Path, last_t: float) -> None:
    """The simulator depends only on its scenario, so its rig's errors can be had again without the graph."""
    from relnav_sim_bridge.simulator import Simulator  # an offline run does not need it

    world = read_experiment(folder).model_copy(update={"duration_s": max(last_t, 1e-3)})
    simulator = Simulator(world, load_target(world.target))
    with replacing(folder / TRUE_CALIBRATION) as scratch, scratch.open("w", newline="") as file:
        for instant in simulator.instants():
            row = {"t": instant.t, **simulator.true_figures(instant)}
            if instant.t == 0:
                print(",".join(map(text_cell, row)), file=file)
            if instant.t.is_integer():
                print(number_cells(row.values()), file=file)
