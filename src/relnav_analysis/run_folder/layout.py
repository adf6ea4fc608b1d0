"""The files of a run folder, and their columns."""

import numpy as np

from relnav_filter.estimate import FIGURES, TRANSLATION_UPPER, UPPER
from relnav_filter.safety import margins
from relnav_filter.tracking.integrity import protection
from relnav_perception.camera.detections import COLUMNS as CORNER_COLUMNS

FORMAT_VERSION = 1
STATE = ("x", "y", "z", "vx", "vy", "vz", "qx", "qy", "qz", "qw", "wx", "wy", "wz")
ERRORS = ("x", "y", "z", "vx", "vy", "vz", "rx", "ry", "rz", "wx", "wy", "wz")
COVARIANCE = [f"{ERRORS[i]}_{ERRORS[j]}" for i, j in zip(*UPPER, strict=True)]
SIGMAS = tuple(f"sd_{name}" for name in ERRORS)
_BEFORE_CAUSE = FIGURES.index("dropped") + 1
"""Figures that came after the first release stand after `cause`, so that every column keeps its place."""
_FIRST_RELEASE = ("t", *STATE, "mode", *SIGMAS, "eclipse", "outage_s", *FIGURES[:_BEFORE_CAUSE], "cause")
LAST = ("stamp", "excluded", "warning", *protection.FIGURES, "phase", *margins.FIGURES)
"""These stay behind the figures that depend on the target and the rig, so that the hinges' keep their places."""
_ESTIMATE = (*_FIRST_RELEASE, "datum", "symmetry", *FIGURES[_BEFORE_CAUSE:], *LAST)
TRANSLATION_COVARIANCE = [f"{ERRORS[i]}_{ERRORS[j]}" for i, j in zip(*TRANSLATION_UPPER, strict=True)]
TRANSLATION = ("t", "phase", *STATE[:6], *SIGMAS[:6], *TRANSLATION_COVARIANCE)
PREDICTION = ("t", "frame", "horizon_s", *STATE[:3], *STATE[6:10], *SIGMAS[:3], *SIGMAS[6:9])
FLIGHT = ("t", "delta_v_m_s", "clipped", "refused", "true_clearance_m", "goal_error_m", "goal_error_deg")
GUIDANCE = ("t", "stage", "reason")
CALIBRATION, TRUE_CALIBRATION = "calibration.yaml", "true_calibration.csv"
PROVENANCE = "provenance.json"
OEM, AEM = "estimate.oem", "estimate.aem"
CHASER_TERMS = [(i, j) for i, j in zip(*np.triu_indices(6), strict=True) if i // 3 == j // 3]
"""An Odometry states the covariances of the position and of the velocity, and none between them."""
CHASER = ("t", *STATE[:6], *(f"{STATE[i]}_{STATE[j]}" for i, j in CHASER_TERMS))
CALIBRATION_HEADING = (
    "# The rig as a run of relnav estimated it. Start from it with --set filter.calibration_file=THIS_FILE.\n"
)
HEADERS = {
    "estimate": _ESTIMATE,
    "smoothed": _ESTIMATE,
    "covariance": ("t", *COVARIANCE),
    "translation": TRANSLATION,
    "truth": ("t", *STATE),
    "chaser": CHASER,
    "corners": CORNER_COLUMNS,
    "prediction": PREDICTION,
    "flight": FLIGHT,
    "guidance": GUIDANCE,
    "latency": ("t", "latency_s"),
}
WORDS = ("mode", "phase", "cause", "datum", "symmetry", "excluded", "warning", "marker", "frame", *GUIDANCE[1:])


def corners_file(camera: str) -> str:
    return "corners.csv" if camera == "camera" else f"corners_{camera}.csv"
