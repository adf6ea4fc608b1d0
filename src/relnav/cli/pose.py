"""`relnav pose`: one pose a frame, with no filter."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from relnav._scenario import Scenario
from relnav.cli.offline import write_rows
from relnav_analysis.run_folder import STATE
from relnav_filter.measurements.frame import Frame
from relnav_filter.supervision.acquisition import single_frame
from relnav_geometry.measurements import Corners
from relnav_geometry.rotations import turn_into
from relnav_geometry.target import Target
from relnav_perception.detector import Detector
from relnav_ros import topics
from relnav_ros.bags.recording import Recording
from relnav_ros.messages import cdr, images
from relnav_ros.rig import Rig

_IMAGES = (topics.IMAGE, topics.COMPRESSED)
_POSE_DRAWS = 200


def bag_corners(recording: Recording, scenario: Scenario, target: Target) -> Iterator[tuple[float, Corners]]:
    detector, rig, first_ns = Detector(target, scenario.detector), Rig(scenario), None
    for second_ns, entries in recording.seconds():
        first_ns = second_ns if first_ns is None else first_ns
        for entry in entries:
            if entry.topic in _IMAGES:
                image = images.grey(cdr.parse(entry.data, entry.topic.type, entry.topic.name))
                yield (entry.stamp_ns - first_ns) / 1e9, detector.detect(image, rig.camera("", image))


def write_poses(frames: Iterable[tuple[float, Corners]], scenario: Scenario, target: Target, path: Path) -> None:
    def row(t: float, corners: Corners) -> list[float]:
        frame = Frame.of(corners, scenario.camera)
        fit = single_frame(frame, target.markers_m, scenario.filter.pixel_sigma_px, draws=_POSE_DRAWS)
        return [t, *fit.pose.position_m, *turn_into(fit.pose.R_camera_target)] if fit else [t, *[math.nan] * 7]

    write_rows(path, ("t", *STATE[:3], *STATE[6:10]), (row(*frame) for frame in frames))
