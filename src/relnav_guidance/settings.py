"""A scenario's `guidance:` section, and all that the guidance is told."""

from pydantic import Field, NonNegativeFloat

from relnav_dynamics.setup import Assignment
from relnav_io.settings import Settings


class GuidanceSettings(Settings):
    inspect_s: NonNegativeFloat = 120.0
    """How long it must have had a pose from outside the sweep before it closes in."""
    choose_viewpoints: bool = True
    """Move to where the grasp point's covariance will shrink most. False holds one place in `lvlh`."""
    least_clearance_m: NonNegativeFloat = 0.2
    """It retreats when `clearance_m` is less than this, or its way out would pass nearer."""
    attempts: int = Field(default=3, ge=1)
    """After this many retreats it leaves on a safe drift, and stops."""
    thrust_sigma: float = Field(default=0.03, ge=0, le=0.5)
    """How wrong it expects a burn to be on each axis, as a fraction of its size."""


class Mission(Assignment):
    """It has no place for the truth."""

    guidance: GuidanceSettings = GuidanceSettings()
