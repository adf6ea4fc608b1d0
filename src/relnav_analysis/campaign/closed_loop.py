"""A campaign's run that the reference guidance flies, and the figures of such runs."""

import math
import time
from collections.abc import Mapping
from typing import Any, get_args

import numpy as np

from relnav_analysis.experiment import Experiment
from relnav_analysis.review.flight import aborts, flight_figures
from relnav_dynamics import hill
from relnav_dynamics.chaser import Fix
from relnav_geometry.target import Target
from relnav_guidance.guidance import Command, Guidance, Stage
from relnav_guidance.situation import Navigated
from relnav_guidance.zones import Zones
from relnav_io.arrays import Array
from relnav_perception.keep_out import keep_out
from relnav_sim_bridge.simulator import Instant, Simulator

_STAGES: tuple[str, ...] = get_args(Stage)
_FIGURES = (
    *("reached", "held_s", "hold_from_s", "hold_error_m", "hold_error_deg", "duration_s", "delta_v_m_s", "aborts"),
    *("least_true_clearance_m", "least_drift_clearance_m", "last_sweep_clearance_m", "grasp_sigma_mm"),
    *("step_ms", "step_p99_ms", "last_stage"),
)
_DRIFT_EVERY_S = 60
"""A free drift is tried after each second of thrust, and this often in between."""
_BEYOND = 1.05
"""It is tried from this many times the range at which the guidance may brake, which that knows only as an estimate."""
_PERCENTILES = (50, 99)


class Pilot:
    def __init__(self, scenario: Experiment, target: Target, simulator: Simulator) -> None:
        assert simulator.commanded
        self._scenario = scenario
        self._simulator = simulator
        self._flight = simulator.commanded
        self._guidance = Guidance(scenario.mission(), target)
        sweep_m = keep_out(simulator.target).sweep_m(self._flight.centre_of_mass_m, {})
        self._zones = Zones(sweep_m + scenario.chaser.radius_m)
        self.commands: list[Command] = []
        self._flown: list[dict[str, float]] = []
        self.steps_s: list[float] = []
        self._drift_m = math.inf
        self._range_m = math.nan

    def sense(self, instant: Instant, fix: Fix | None) -> None:
        self._guidance.own.sense(instant.t, fix, self._scenario.imu.R_body_frame @ self._simulator.rate(instant))

    def fly(self, instant: Instant, estimate: Navigated) -> Command:
        """Command the next second, and score the present one."""
        started_s = time.process_time()
        command = self._guidance.step(estimate)
        self.steps_s.append(time.process_time() - started_s)
        self._flight.thrusters.command(command.force_n, command.torque_n_m)
        self.commands.append(command)
        self._flown.append({"t": instant.t, **self._simulator.flight_figures(instant)})
        self._range_m = float(np.linalg.norm(instant.relative[:3]))
        is_due = self._flight.acceleration_m_s2.any() or not instant.t % _DRIFT_EVERY_S
        if is_due and self._range_m > _BEYOND * self._zones.passive_m:
            path_m = self._flight.free_drift_m(hill.period_s(self._guidance.own.mean_motion))
            self._drift_m = min(self._drift_m, float(np.linalg.norm(hill.nearest_on_chords(path_m)[0], axis=1).min()))
        return command

    @property
    def flown(self) -> dict[str, Array]:
        """As `flight.csv` has it."""
        return {name: np.array([row[name] for row in self._flown]) for name in self._flown[0]}

    def margins(self) -> dict[str, Array]:
        stages = np.array([command.stage for command in self.commands])
        return {name: self.flown[name] for name in ("true_clearance_m", "delta_v_m_s")} | {"aborts": aborts(stages)}

    def figures(self, grasp_sigmas_m: list[float]) -> dict[str, Any]:
        """`grasp_sigmas_m` are those of the campaign's predictions."""
        stages = np.array([command.stage for command in self.commands])
        step_ms, step_p99_ms = 1e3 * np.percentile(self.steps_s, _PERCENTILES)
        return flight_figures(self.flown, stages, self._scenario.goal) | {
            "least_drift_clearance_m": self._drift_m - self._zones.contact_m if self._drift_m < math.inf else math.nan,
            "last_sweep_clearance_m": self._range_m - self._zones.contact_m,
            "grasp_sigma_mm": 1e3 * math.sqrt(np.mean(np.square(grasp_sigmas_m))) if grasp_sigmas_m else math.nan,
            "step_ms": step_ms,
            "step_p99_ms": step_p99_ms,
        }


def as_array(figures: Mapping[str, Any]) -> Array:
    """Give one run's figures as a seed's file holds them."""
    numbers = {**figures, "last_stage": _STAGES.index(figures["last_stage"])}
    return np.array([numbers.get(name, math.nan) for name in _FIGURES], float)


def pooled(flights: Array) -> dict[str, Any]:
    """The runs lie along the first axis. A figure is the worst run's, unless it is a count or a median."""
    runs = dict(zip(_FIGURES, flights.T, strict=True))
    row: dict[str, Any] = {name: int(runs[name].sum()) for name in ("reached", "aborts")}
    row |= {f"median_{name}": np.nanmedian(runs[name]) for name in ("delta_v_m_s", "grasp_sigma_mm", "step_ms")}
    most = ("duration_s", "delta_v_m_s", "hold_error_m", "hold_error_deg", "step_p99_ms")
    row |= {f"most_{name}": np.nanmax(runs[name]) for name in most}
    row |= {name: np.nanmin(runs[name]) for name in ("least_true_clearance_m", "least_drift_clearance_m")}
    row["ended_inside_sweep"] = int(((runs["last_sweep_clearance_m"] < 0) & (runs["reached"] == 0)).sum())
    row["last_stages"] = " ".join(_STAGES[int(index)] for index in np.unique(runs["last_stage"]))
    return row


def in_words(row: Mapping[str, Any]) -> str:
    """Give a case's line for the terminal."""
    return (
        f"{row['reached']} of {row['runs']} runs hold at the goal, with {row['aborts']} aborts; "
        f"{row['ended_inside_sweep']} others end inside the sweep. Median delta-v {row['median_delta_v_m_s']:.1f} m/s; "
        f"least true clearance {row['least_true_clearance_m']:.2f} m"
    )
