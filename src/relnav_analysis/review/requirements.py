"""The limits that a scenario sets on its navigation."""

from pathlib import Path

from pydantic import Field, model_validator

from relnav_io.files import read_yaml
from relnav_io.settings import Settings, validate


class Span(Settings):
    name: str = Field(min_length=1, max_length=200)
    """Any text, such as the requirement's number in your own specification."""
    from_s: float | None = None
    """It holds from this `t` on. Left out, from the start, so acquisition counts."""
    to_s: float | None = None
    """It holds up to this `t`."""
    from_range_m: float | None = Field(default=None, ge=0)
    """It holds while the target is at least this far away."""
    to_range_m: float | None = Field(default=None, gt=0)
    """It holds while the target is at most this far away."""
    percentile: float = Field(default=100.0, ge=50, le=100)
    """Of the seconds with a pose, the percentage that must keep to each limit on an error or a protection level."""


class Requirement(Span):
    position_error_m: float | None = Field(default=None, gt=0)
    """The most that the norm of the position's error may be."""
    position_error_percent: float | None = Field(default=None, gt=0, le=100)
    """The same, in percent of the range."""
    velocity_error_m_s: float | None = Field(default=None, gt=0)
    """The most that the norm of the velocity's error may be."""
    attitude_error_deg: float | None = Field(default=None, gt=0, lt=180)
    """The most that the angle of the attitude's error may be."""
    rate_error_deg_s: float | None = Field(default=None, gt=0)
    """The most that the norm of the rate's error may be."""
    protection_m: float | None = Field(default=None, gt=0)
    """The alert limit: the most that the position's protection level may be. It needs no truth."""
    protection_deg: float | None = Field(default=None, gt=0, lt=180)
    """The same for the attitude."""
    pose_share: float | None = Field(default=None, gt=0, le=1)
    """The least share of the seconds that must have a pose. It needs no truth."""
    misleading_s: float | None = Field(default=None, ge=0)
    """The most seconds in which the position or the attitude may be over 5 sigma wrong on some axis."""
    misleading_in_silence_s: float | None = Field(default=None, ge=0)
    """The most such seconds that have no `warning`."""
    clearance_m: float | None = Field(default=None, ge=0)
    """The least that the status's `clearance_m` may be. It needs no truth."""
    true_clearance_m: float | None = Field(default=None, ge=0)
    """In closed loop, the least that the true gap between the chaser's sphere and the craft may be."""
    delta_v_m_s: float | None = Field(default=None, ge=0)
    """In closed loop, the most that the chaser may spend."""
    aborts: int | None = Field(default=None, ge=0)
    """The most retreats that the guidance may begin."""

    @property
    def limits(self) -> dict[str, float]:
        """Those that are stated, by their keys."""
        return self.model_dump(exclude=set(Span.model_fields), exclude_none=True)

    @model_validator(mode="after")
    def _can_be_judged(self) -> "Requirement":
        if not self.limits:
            raise ValueError(f"{self.name!r} has no limit; give one such as position_error_m or pose_share")
        for first, last in (("from_s", "to_s"), ("from_range_m", "to_range_m")):
            start, end = getattr(self, first), getattr(self, last)
            if start is not None and end is not None and start >= end:
                raise ValueError(f"{self.name!r} has an empty span: {first} is {start:g}, and {last} is {end:g}")
        return self


class Requirements(Settings):
    requirements: tuple[Requirement, ...] = ()
    """Limits that the report and a campaign give pass or fail for. Navigation is not told them."""


def read_requirements(path: Path) -> tuple[Requirement, ...]:
    """Read that key of a scenario file, and leave the rest of the file unchecked."""
    return validate(Requirements, {"requirements": read_yaml(path).get("requirements") or ()}, path).requirements
