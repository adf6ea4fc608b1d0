"""A scenario's `detector:` and `associator:` sections."""

from typing import Literal

from pydantic import Field

from relnav_io.settings import Settings


class DetectorSettings(Settings):
    model: str | None = None
    """An ONNX file from `relnav train`. Left out, the bundled model of the target's name."""
    provider: str = "CPUExecutionProvider"
    """ONNX Runtime's execution provider."""
    threads: int = Field(default=1, ge=1, le=256)
    """Threads for ONNX Runtime."""
    min_score: float = Field(default=0.4, gt=0, lt=1)
    """A corner that scores less is not reported."""
    follow: bool = True
    """Look where the last poses lead, and search in full only at intervals. False reads each image by itself."""


class AssociatorSettings(Settings):
    method: Literal["fit", "nearest"] = "fit"
    """A plane through the front surface's returns around the corner, or the paper's single nearest return."""
    radius_deg: float = Field(default=0.5, gt=0, le=10)
    """A corner with no return this near keeps only its bearing."""
    max_offset_s: float = Field(default=0.05, ge=0, le=1)
    """An image and a cloud are a pair if their stamps are this close."""
