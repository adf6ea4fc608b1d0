"""`relnav pose`: one pose a frame, with no filter."""

import logging
import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

import numpy as np

from relnav._scenario import Scenario
from relnav.cli.offline import write_rows
from relnav_analysis.diagnosis import remedy
from relnav_analysis.run_folder import STATE
from relnav_filter.sensors.camera.frame import Frame
from relnav_filter.sensors.camera.single_frame import single_frame
from relnav_filter.sensors.lidar.range_bias import bias_sigma_m
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.pose import Pose
from relnav_geometry.rotations import turn_into
from relnav_geometry.sensors import Camera, Lidar
from relnav_geometry.target import Target
from relnav_geometry.units import unit_fault
from relnav_io.errors import InputError, Once
from relnav_perception.camera.detector import Detector
from relnav_perception.lidar.articulated import articulated
from relnav_perception.lidar.search.locate import locate
from relnav_ros import topics
from relnav_ros.bags.recording import Recording
from relnav_ros.rig import Rig

_POSE_DRAWS = 200
_HEADER = ("t", *STATE[:3], *STATE[6:10])
_NO_FIT = ("none holds a return", "the mesh fits none of them in one clear way; check the target and its unit")
_LOG = logging.getLogger("relnav")


def bag_corners(recording: Recording, scenario: Scenario, target: Target) -> Iterator[tuple[float, Corners, str]]:
    """Each image's time, its corners and its camera's name. An image that cannot be read has no corners."""
    detectors = {name: Detector(target, scenario.detector) for name in scenario.all_cameras}
    rig, first_ns = Rig(scenario), None
    warn = Once()
    for second_ns, entries in recording.seconds():
        first_ns = second_ns if first_ns is None else first_ns
        for entry in entries:
            if entry.topic.role in topics.IMAGES:
                try:
                    corners = detectors[entry.topic.sensor].detect(*entry.image(rig))
                except InputError as error:
                    corners = Corners.none()
                    warn(f"{error}; such rows are left empty")
                yield (entry.stamp_ns - first_ns) / 1e9, corners, entry.topic.sensor


def _write(path: Path, rows: Iterable[tuple[list[float], str]], sensors: Collection[str]) -> None:
    """With several sensors, a last column names the one that each row is from."""
    if len(sensors) > 1:
        write_rows(path, (*_HEADER, "sensor"), ([*row, sensor] for row, sensor in rows))
    else:
        write_rows(path, _HEADER, (row for row, _ in rows))


def _row(t: float, pose: Pose | None) -> list[float]:
    return [t, *pose.position_m, *turn_into(pose.R_frame_target)] if pose else [t, *[math.nan] * 7]


def _cause(corners: Corners, dark_level: float) -> str:
    if len(corners):
        return "no pose from the named corners"
    return "the image is dark" if corners.light < dark_level else "no corners in the image"


def write_poses(frames: Iterable[tuple[float, Corners]], scenario: Scenario, target: Target, path: Path) -> None:
    """From detections, which are those of `camera`."""
    named = ((t, corners, "camera") for t, corners in frames)
    _write_image_poses(named, {"camera": scenario.camera}, scenario, target, path)


def _write_image_poses(
    frames: Iterable[tuple[float, Corners, str]],
    cameras: dict[str, Camera],
    scenario: Scenario,
    target: Target,
    path: Path,
) -> None:
    """Each pose is in its own camera's optical frame."""
    causes: Counter[str] = Counter()
    """Of each empty row. A row with a pose counts under the empty string."""

    def row(t: float, corners: Corners, sensor: str) -> tuple[list[float], str]:
        frame = Frame.of(corners, cameras[sensor])
        fit = single_frame(frame, target, scenario.filter.pixel_sigma_px, draws=_POSE_DRAWS)
        causes["" if fit else _cause(corners, scenario.filter.dark_level)] += 1
        return _row(t, fit.pose if fit else None), sensor

    _write(path, (row(*frame) for frame in frames), cameras)
    if causes and "" not in causes:
        ((cause, _),) = causes.most_common(1)
        _LOG.warning("no pose in %d frames: %s; %s", causes.total(), cause, remedy(cause))


def bag_scans(recording: Recording, scenario: Scenario) -> Iterator[tuple[float, Scan, Lidar, str]]:
    """Each cloud or depth image, at its stamp less the first. One that cannot be read is an empty scan."""
    rig, first_ns = Rig(scenario), None
    warn = Once()
    for _, entries in recording.seconds():
        for fault, _ in recording.notes:
            warn(fault)
        for entry in entries:
            if entry.topic.role in topics.SCANS:
                try:
                    scan, lidar, warning = entry.scan(rig)
                except InputError as error:
                    scan, lidar, warning = Scan(np.empty((0, 3))), scenario.lidar, f"{error}; such rows are left empty"
                warn(warning)
                first_ns = entry.stamp_ns if first_ns is None else first_ns
                yield (entry.stamp_ns - first_ns) / 1e9, scan, lidar, entry.topic.sensor


def _in_camera(pose: Pose, lidar: Lidar, camera: Camera) -> Pose:
    R_camera_lidar = camera.R_body_sensor.T @ lidar.R_body_sensor
    origin_m = np.subtract(lidar.position_m, camera.position_m) @ camera.R_body_sensor
    return Pose(R_camera_lidar @ pose.R_frame_target, R_camera_lidar @ pose.position_m + origin_m)


def write_scan_poses(
    scans: Iterable[tuple[float, Scan, Lidar, str]], scenario: Scenario, target: Target, path: Path
) -> None:
    """Each scan by itself, with no prior."""
    if target.mesh is None:
        raise InputError(f"target '{target.name}': mesh: is missing, and a pose from a cloud needs one")
    shape = articulated(target.mesh, target.hinges)
    bias_m = bias_sigma_m(scenario.filter, target.size_m, has_camera=False)
    rows, fullest = [], Scan(np.empty((0, 3)))
    for t, scan, lidar, sensor in scans:
        found = locate(shape, scan, bias_m)
        rows.append((_row(t, _in_camera(found.pose, lidar, scenario.camera) if found else None), sensor))
        fullest = max(fullest, scan, key=len)
    _write(path, rows, scenario.all_lidars)
    if all(math.isnan(row[1]) for row, _ in rows):
        _LOG.warning(
            "no pose in %d scans: %s", len(rows), unit_fault(target.mesh.length_m, fullest) or _NO_FIT[len(fullest) > 0]
        )


def write_bag_poses(recording: Recording, scenario: Scenario, target: Target, path: Path) -> None:
    """From the images if there is a camera, and else from the clouds."""
    if scenario.all_cameras:
        _write_image_poses(bag_corners(recording, scenario, target), scenario.all_cameras, scenario, target, path)
    else:
        write_scan_poses(bag_scans(recording, scenario), scenario, target, path)
