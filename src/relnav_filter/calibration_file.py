"""The calibration that a run ends with, as a piece of scenario for the next one to start from."""

import math
from pathlib import Path
from typing import Any

from relnav_dynamics.setup import Setup
from relnav_filter.settings import Calibration, FilterSettings
from relnav_filter.states import accelerometer, extrinsics, lens
from relnav_geometry.sensors import Sensor
from relnav_io.errors import InputError
from relnav_io.files import check_version, read_yaml
from relnav_io.settings import Settings, validate

FORMAT_VERSION = 1
_BETWEEN_RUNS_S = 3600.0
"""The saved turn's sigma allows for the drift of that long."""
_SAVED = (
    ("lidar_shift_m", "lidar_shift_sigma_m", extrinsics.LABELS[:3]),
    ("lidar_turn_rad", "lidar_turn_sigma_rad", extrinsics.LABELS[3:6]),
    ("lidar_clock_s", "lidar_clock_sigma_s", extrinsics.LABELS[6:]),
    ("focal_scale", "focal_sigma", lens.LABELS),
    ("accelerometer_bias_m_s2", "accelerometer_sigma_m_s2", accelerometer.LABELS),
)


class _Section(Settings):
    calibration: Calibration


class _File(Settings):
    format_version: int = FORMAT_VERSION
    filter: _Section


def saved_calibration(figures: dict[str, float], setup: Setup) -> dict[str, Any] | None:
    """From an estimate's figures. A vector gets the widest of its sigmas. None if nothing was calibrated."""
    saved: dict[str, Any] = {}
    for key, sigma_key, labels in _SAVED:
        values = [float(figures.get(label, math.nan)) for label in labels]
        if math.isfinite(sum(values)):
            saved[key] = values if len(values) > 1 else values[0]
            saved[sigma_key] = max(float(figures[f"sd_{label}"]) for label in labels)
    if not saved:
        return None
    if "lidar_turn_sigma_rad" in saved:
        drift_rad = Calibration().lidar_drift_rad * math.sqrt(_BETWEEN_RUNS_S)
        saved["lidar_turn_sigma_rad"] = math.hypot(saved["lidar_turn_sigma_rad"], drift_rad)
    frames = {"camera_frame": setup.camera.frame_id, "lidar_frame": setup.lidar.frame_id}
    return {"format_version": FORMAT_VERSION, "filter": {"calibration": frames | saved}}


def stated_calibration(settings: FilterSettings) -> Calibration:
    if settings.calibration_file is None:
        return settings.calibration
    path = Path(settings.calibration_file)
    content = read_yaml(path)
    check_version(content.get("format_version", 1), FORMAT_VERSION, path)
    saved = validate(_File, content, path).filter.calibration
    return settings.calibration.model_copy(update=saved.model_dump(exclude_unset=True))


def check_frame(rig: Calibration, name: str, sensor: Sensor) -> None:
    """`name` is `camera` or `lidar`."""
    made_for = getattr(rig, f"{name}_frame")
    if made_for not in (None, sensor.frame_id):
        raise InputError(
            f"filter.calibration.{name}_frame: the calibration is for the frame '{made_for}', not '{sensor.frame_id}'"
        )
