"""The Python interface, for notebooks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from relnav._pipeline import Pipeline
from relnav._scenario import Scenario, load_scenario
from relnav_analysis.experiment import with_drawn_prior
from relnav_analysis.run_folder import Run, read_run
from relnav_filter.estimate import Estimate
from relnav_geometry.measurements import NAMELESS, Corners
from relnav_geometry.target import load_target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.images import eight_bit
from relnav_ros.messages.decode import real_returns
from relnav_ros.rig import Rig, corrected_ns
from relnav_sim_bridge.simulator import Simulator

__all__ = ["Estimate", "InputError", "Navigator", "Reading", "Run", "load_scenario", "read_run", "simulate"]


@dataclass(frozen=True, eq=False)
class Reading:
    """What the simulated sensors give at one time. A sensor with nothing to say gives None."""

    t: float
    image: Array | None
    cloud: Array | None
    truth: Array
    """Laid out like `Estimate.state`."""


def simulate(scenario: Scenario) -> Iterator[Reading]:
    """The scenario's sensor readings, in order of time."""
    simulator = Simulator(scenario, load_target(scenario.target))
    for now in simulator.instants():
        yield Reading(
            now.t,
            simulator.image(now) if now.has_image else None,
            simulator.cloud(now).points_m if now.has_cloud else None,
            now.relative,
        )


def _ns(t: float) -> int:
    if not np.isfinite(t):
        raise InputError(f"t is {t}; give seconds from the scenario's start")
    return round(t * 1e9)


def _table(values: ArrayLike, columns: int, name: str) -> Array:
    table = np.array(values, float)
    if table.size and (table.ndim != 2 or table.shape[1] != columns):
        raise InputError(f"{name}: the shape is {table.shape}, not (n, {columns})")
    return table.reshape(-1, columns)


class Navigator:
    """The detector, the associator and the filter, without ROS. Times are seconds from the scenario's start."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._target = scenario, load_target(scenario.target)
        self._pipeline = Pipeline(with_drawn_prior(scenario).navigation(), self._target, origin_ns=0)

    def add_image(self, t: float, image: ArrayLike) -> None:
        """A grey image of uint8 or uint16."""
        pixels = np.asarray(image)
        if pixels.ndim != 2 or pixels.dtype not in (np.uint8, np.uint16):
            raise InputError(
                f"image: give grey levels as a 2D array of uint8 or uint16, not {pixels.dtype} {pixels.shape}"
            )
        camera = Rig(self._scenario).camera("", pixels)
        self._pipeline.add_image(corrected_ns(_ns(t), camera), eight_bit(pixels), camera)

    def add_cloud(self, t: float, points: ArrayLike) -> None:
        """(n, 3) returns in the LiDAR's frame, in metres."""
        lidar = self._scenario.lidar
        self._pipeline.add_cloud(corrected_ns(_ns(t), lidar), real_returns(_table(points, 3, "points")), lidar)

    def add_corners(
        self, t: float, markers: Sequence[str | None], pixels: ArrayLike, *, depths: ArrayLike | None = None
    ) -> None:
        """Your own detections: a marker's name (None if unknown), its (u, v), and its depth (NaN if there is none)."""
        uv, n, camera = _table(pixels, 2, "pixels"), len(markers), self._scenario.camera
        depth_m = np.full(n, np.nan) if depths is None else np.array(depths, float)
        if len(uv) != n or depth_m.shape != (n,) or not np.isfinite(uv).all():
            raise InputError(f"corners: {n} markers need as many finite pixels, and as many depths if any")
        marker = np.array(
            [self._target.marker_index(name, "markers") if name else NAMELESS for name in markers], np.int64
        )
        corners = Corners(marker, uv, np.full((n, 2, 2), np.nan), np.ones(n), depth_m, np.full(n, np.nan))
        self._pipeline.sequencer.add_corners(corrected_ns(_ns(t), camera), corners, camera)

    def estimate(self, t: float) -> Estimate:
        """Fuse all that was added with a time up to `t`, and predict to `t`."""
        if (state := self._pipeline.sequencer.filter.state) and t < state.t:
            raise InputError(f"t = {t} is before the last estimate, at {state.t}")
        return self._pipeline.estimate(_ns(t))[0]
