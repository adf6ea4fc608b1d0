"""The calibration that a run ends with, as a piece of scenario for the next one to start from."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relnav_dynamics.setup import Setup
from relnav_filter.sensors import extrinsics
from relnav_filter.sensors.camera import lens
from relnav_filter.sensors.chaser.accelerometer import MOST_BIAS_M_S2
from relnav_filter.sensors.chaser.gyro import MOST_BIAS_RAD_S
from relnav_filter.settings import Calibration, FilterSettings, SensorCalibration
from relnav_filter.states.chaser_attitude import GYRO_LABELS
from relnav_filter.states.translation import ACCELEROMETER_LABELS
from relnav_io.files import check_version, read_yaml
from relnav_io.settings import Settings, validate

FORMAT_VERSION = 1
_BETWEEN_RUNS_S = 3600.0
"""The saved turn's sigma allows for the drift of that long."""


class _Section(Settings):
    calibration: Calibration


class _File(Settings):
    format_version: int = FORMAT_VERSION
    filter: _Section


def _saved(
    figures: Mapping[str, float], labels: Sequence[str], key: str, sigma_key: str, bound: float = math.inf
) -> dict[str, Any]:
    """A vector gets the widest of its sigmas. What was not estimated, or is past its physical bound, is left out."""
    values = [float(figures.get(label, math.nan)) for label in labels]
    if not math.hypot(*values) < bound:
        return {}
    sigma = max(float(figures[f"sd_{label}"]) for label in labels)
    return {key: values if len(values) > 1 else values[0], sigma_key: sigma}


def _of_sensor(figures: Mapping[str, float], name: str, focal_label: str) -> dict[str, Any]:
    """A mount outside the physical bounds has absorbed some fault, and is not saved."""
    labels = extrinsics.labels(name)
    if not extrinsics.is_physical(np.nan_to_num([figures.get(label, 0.0) for label in labels]).tolist()):
        return {}
    saved = _saved(figures, labels[:3], "shift_m", "shift_sigma_m")
    saved |= _saved(figures, labels[3:6], "turn_rad", "turn_sigma_rad")
    saved |= _saved(figures, labels[6:], "clock_s", "clock_sigma_s")
    if "turn_sigma_rad" in saved:
        drift_rad = SensorCalibration().drift_rad * math.sqrt(_BETWEEN_RUNS_S)
        saved["turn_sigma_rad"] = math.hypot(saved["turn_sigma_rad"], drift_rad)
    if abs(figures.get(focal_label, 1.0) - 1) > lens.MOST_SHARE:
        return saved
    return saved | _saved(figures, [focal_label], "focal_scale", "focal_sigma")


def saved_calibration(figures: Mapping[str, float], setup: Setup) -> dict[str, Any] | None:
    """Give the file's content from an estimate's figures. None if nothing was calibrated."""
    saved = {f"lidar_{key}": value for key, value in _of_sensor(figures, "lidar", "").items()}
    saved |= _of_sensor(figures, "camera", "focal_scale")
    saved |= _saved(
        figures, ACCELEROMETER_LABELS, "accelerometer_bias_m_s2", "accelerometer_sigma_m_s2", MOST_BIAS_M_S2
    )
    saved |= _saved(figures, GYRO_LABELS, "gyro_bias_rad_s", "gyro_sigma_rad_s", MOST_BIAS_RAD_S)
    for name, sensor in (*setup.cameras.items(), *setup.lidars.items()):
        if own := _of_sensor(figures, name, f"{name}_focal_scale"):
            saved.setdefault("sensors", {})[name] = {"frame": sensor.frame_id} | own
    if not saved:
        return None
    frames = {"camera_frame": setup.camera.frame_id, "lidar_frame": setup.lidar.frame_id}
    return {"format_version": FORMAT_VERSION, "filter": {"calibration": frames | saved}}


def stated_calibration(settings: FilterSettings) -> Calibration:
    if settings.calibration_file is None:
        return settings.calibration
    path = Path(settings.calibration_file)
    content = read_yaml(path)
    check_version(content.get("format_version", 1), FORMAT_VERSION, path)
    saved = validate(_File, content, path).filter.calibration
    given = {key: getattr(saved, key) for key in saved.model_fields_set}
    return settings.calibration.model_copy(update=given | {"sensors": settings.calibration.sensors | saved.sensors})
