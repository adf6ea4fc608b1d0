"""A campaign file, and the runs that it asks for."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, field_validator

from relnav_analysis.campaign.faults import BLACKOUT, KINDS
from relnav_analysis.experiment import Experiment
from relnav_filter.estimate import further_figures
from relnav_geometry.target import Target
from relnav_io.errors import suggestion
from relnav_io.settings import Settings

FORMAT_VERSION = 1
Source = Literal["fast", "clouds", "pixels", "markers"]


class World(Settings):
    scenario: str
    """A scenario file or a bundled name."""
    set: dict[str, Any] = {}
    """Changes to it, as for `--set`."""
    variants: tuple[str, ...] | None = None
    """Which variants to run on it. Left out, all."""


class Draws(Settings):
    """What is drawn anew for each seed. The attitude and the spin's axis always are."""

    spin_deg_s: tuple[float, float] = (0.5, 8.0)
    """Least and most."""
    inertia_error: float = Field(default=0.2, ge=0, lt=1)
    """Each term of the stated tensor is wrong by up to this share."""
    outliers: float = Field(default=0.2, ge=0, le=1)
    """The most that `truth.outliers` may be."""
    outage_s: tuple[float, float] = (30.0, 400.0)
    """Shortest and longest time for which both sensors fall silent."""
    burn_m_s: float = Field(default=0.01, ge=0)
    """The largest unannounced burn."""


class Faults(Settings):
    """Each seed draws one fault with its size and its onset, and which of `camera` and `lidar` it has."""

    kinds: tuple[str, ...] = Field(default=tuple(name for name in KINDS if name != BLACKOUT), min_length=1)
    """Those to draw from. Left out, all but `blackout`."""
    onset_s: tuple[NonNegativeFloat, NonNegativeFloat] = (30.0, 70.0)
    """Earliest and latest, for a fault that begins in flight."""
    both_sensors: bool = False
    """Every run has both, where otherwise half of them have only one."""
    blackout_share: float = Field(default=0.0, ge=0, le=1)
    """In this share of the runs, the fault is that every camera and LiDAR falls silent for good."""

    @field_validator("kinds")
    @classmethod
    def _are_known(cls, kinds: tuple[str, ...]) -> tuple[str, ...]:
        for kind in (kind for kind in kinds if kind not in KINDS):
            raise ValueError(f"no fault is called '{kind}'; {suggestion(kind, KINDS)}")
        return kinds


class MarkerNoise(Settings):
    """For the source `markers`. Each marker's noise is its own, and so is its level, which wanders."""

    sigma_px: float = Field(default=1.0, ge=0)
    """RMS over time, along u and along v."""
    depth_sigma_m: float = Field(default=0.05, ge=0)
    """Likewise, added to the true depth and the LiDAR's bias."""
    level_spread: float = Field(default=0.0, ge=0, le=3)
    """The sigma of the logarithm of a factor on both."""
    level_memory_s: float = Field(default=30.0, gt=0)
    """That logarithm's time constant."""


class CampaignFile(Settings):
    format_version: int = FORMAT_VERSION
    """Version of this file's format."""
    runs: int = Field(default=20, ge=1, le=1_000_000)
    """Seeds for each case."""
    first_seed: int = Field(default=1, ge=0)
    """The others follow it."""
    source: Source = "fast"
    """`pixels` renders and detects every frame. `fast` replays errors that were measured that way. `clouds`
    replays the corners' errors, but casts and registers every cloud. `markers` adds `marker_noise` to the true
    corners and depths, and has no clouds."""
    marker_noise: MarkerNoise | None = None
    errors: str | None = None
    """For `fast` and `clouds`: a file from `relnav record-errors`. Left out, the bundled one, which is ENVISAT's."""
    score_from_s: float = Field(default=60.0, ge=0)
    """Earlier seconds are left out of the figures."""
    predict_from_s: float | None = Field(default=None, ge=0)
    """From then on, the target's first frame is predicted once a minute, to `filter.prediction_horizon_s`."""
    scenarios: dict[str, World] = Field(min_length=1)
    """By name. Each is crossed with the variants and the seeds."""
    variants: dict[str, dict[str, Any]] = Field(default={"default": {}}, min_length=1)
    """By name, changes to the `filter:` section. All variants of a scenario see the same measurements."""
    draws: Draws | None = None
    """Makes each seed a different tumble, with an outage and an unannounced burn."""
    faults: Faults | None = None
    """Breaks one input in each run. It needs `source: pixels`, and scenarios with a camera and a LiDAR."""
    comparisons: tuple[tuple[str, str], ...] = ()
    """Pairs of cases, each written `scenario/variant`. The ratio of their errors is given with a confidence
    interval."""


@dataclass(frozen=True, eq=False)
class Case:
    """One scenario, under each of its variants."""

    name: str
    scenario: Experiment
    target: Target
    variants: Mapping[str, Experiment]


@dataclass(frozen=True, eq=False)
class Plan:
    name: str
    file: CampaignFile
    folder: Path
    cases: list[Case]

    @property
    def labels(self) -> list[str]:
        return [f"{case.name}/{variant}" for case in self.cases for variant in case.variants]

    @property
    def further_calibrations(self) -> list[str]:
        """The estimated figures of the gyro and of the further sensors that any case has."""
        names = dict.fromkeys(name for case in self.cases for name in further_figures(case.scenario))
        return [name for name in names if f"sd_{name}" in names]
