"""`relnav check`: what an input holds, and what stands in the way of a pose."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from relnav._inputs import checked_target, is_csv, recording_of, scenario_for_bag, scenario_for_csv
from relnav._scenario import Scenario, find, load_scenario, resolve, target_of
from relnav.cli.findings import Findings
from relnav.cli.stamps import follow_stamps
from relnav.cli.trial import try_navigation
from relnav.graph.middleware import require_ros
from relnav_filter.sensors.camera.frame import Frame
from relnav_filter.sensors.camera.single_frame import single_frame
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_geometry.units import unit_fault
from relnav_io.arrays import Array
from relnav_io.files import read_text
from relnav_io.meshes import is_mesh_file
from relnav_perception.association import add_depths
from relnav_perception.camera.detections import Detections
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.model import has_model, no_model
from relnav_ros import topics
from relnav_ros.bags.footage import Footage, open_messages
from relnav_ros.bags.recording import Recording
from relnav_ros.bags.selection import Messages, unread
from relnav_ros.bags.survey import MOST_LAG_S, Survey
from relnav_ros.messages import cdr, decode, images
from relnav_ros.rig import Rig
from relnav_ros.topics import Topic
from relnav_sim_bridge.simulator import Simulator

_LISTEN_S, _MOST_MESSAGES, _FRAMES = 8.0, 3000, 8
_INFOS = (topics.CAMERA_INFO, topics.DEPTH_INFO)
_TELLING_KEYS = {"target": "markers_m|mesh|inertia_kg_m2", "camera.calibration": r"camera_?[mM]atrix|cam\d+|[kK]"}
_DECODERS: dict[Topic, Callable[[Any], Any]] = {
    topics.CHASER: decode.fix,
    topics.CAMERA_INFO: decode.camera_info,
    topics.DEPTH_INFO: decode.camera_info,
    topics.TRUTH: decode.odometry,
}


@dataclass
class _Stream:
    stamps_s: list[float] = field(default_factory=list)
    samples: list[Any] = field(default_factory=list)


def _of_target(target: Target) -> str:
    shape = "a mesh" if target.mesh else "no mesh, so no tracking on the LiDAR alone"
    return f"target '{target.name}': {len(target.markers_m)} markers over {target.size_m:.2f} m, {shape}"


def _of_camera(camera: Camera) -> str:
    lens = "no distortion" if camera.is_pinhole else f"{camera.distortion_model} distortion"
    lens = f"rectified, {lens}" if camera.rectified else lens
    return f"camera: {camera.width} x {camera.height}, fx {camera.fx:g}, fy {camera.fy:g}, {lens}"


def _describe(scenario: Scenario, target: Target, findings: Findings) -> None:
    camera, lidar = scenario.camera, scenario.lidar
    findings.found(_of_target(target))
    findings.found("an orbit is given" if scenario.orbit else "no orbit: free space, unless chaser/odometry gives one")
    if camera.enabled:
        findings.found(_of_camera(camera))
    for sensor in (sensor for sensor in (camera, lidar) if sensor.enabled):
        place, turn = (
            ", ".join(f"{round(v, 3) + 0:g}" for v in values) for values in (sensor.position_m, sensor.rpy_rad)
        )
        findings.found(f"frame '{sensor.frame_id}' is mounted at ({place}) m, turned by ({turn}) rad")


def _try_model(
    frames: Iterable[tuple[Array, Array | None]], scenario: Scenario, target: Target, findings: Findings
) -> None:
    detector, counts, ranges, depths = Detector(target, scenario.detector), [], [], []
    for image, cloud in frames:
        corners = detector.detect(image, Rig(scenario).camera("", image))
        counts.append(len(corners))
        frame = Frame.of(corners, scenario.camera)
        if fit := single_frame(frame, target, scenario.filter.pixel_sigma_px):
            ranges.append(np.linalg.norm(fit.pose.position_m))
            if cloud is not None:
                measured = add_depths(corners, cloud, scenario.camera, scenario.lidar, scenario.associator).depth_m
                depths += list(np.abs(measured - fit.pose.place(target.markers_m[corners.marker])[:, 2]))
    if not ranges:
        findings.problem(
            f"the model finds no pose in {len(counts)} images: is '{target.name}' in view and lit, and the lens right?"
        )
        return
    findings.found(
        f"the model finds a pose in {len(ranges)} of {len(counts)} images, with up to {max(counts)} corners, at "
        f"{np.median(ranges):.1f} m"
    )
    if depths and (share := np.mean(np.array(depths) < 0.03 * np.median(ranges) + 0.3)) < 0.3:
        findings.note(
            f"only {share:.0%} of the corners have a LiDAR return at their depth: check the mounts, the units and "
            "the clocks"
        )
    elif depths:
        findings.found(f"{share:.0%} of the corners have a LiDAR return at their depth")


def _read_streams(recording: Recording, findings: Findings) -> dict[Topic, _Stream]:
    """The first messages' stamps, and about one image and cloud a second."""
    streams = {topic: _Stream() for topic in recording.sources.values()}
    for name, _, data in islice(recording.bag.messages(recording.sources), _MOST_MESSAGES):
        topic, stamp_s = recording.sources[name], cdr.peek_stamp_ns(data) / 1e9
        stream = streams[topic]
        stream.stamps_s.append(stamp_s)
        if len(stream.samples) < _FRAMES and stamp_s - stream.stamps_s[0] >= len(stream.samples):
            with findings.trying():
                stream.samples.append(cdr.parse(recording.standard(name, data), topic.type, name))
    return streams


def _report_stream(name: str, topic: Topic, stream: _Stream, findings: Findings) -> None:
    steps = np.diff(stream.stamps_s)
    first = stream.samples[0] if stream.samples else None
    rate = (
        f"{1 / np.median(steps):.3g} Hz" if len(steps) and np.median(steps) > 0 else f"{len(stream.stamps_s)} messages"
    )
    detail = (
        getattr(first, "encoding", "")
        or getattr(first, "format", "")
        or (f"{first.width * first.height} points" if first and topic is topics.CLOUD else "")
    )
    frame = first and f"frame '{first.header.frame_id}'"
    findings.found(", ".join(filter(None, [f"{name} is read as {topic.name}: {rate}", detail, frame])))
    if topic not in _INFOS and stream.stamps_s and max(stream.stamps_s) <= 0:
        findings.problem(f"{name}: every stamp is zero; its driver needs a clock")
    elif topic not in _INFOS and (steps <= 0).any():
        findings.note(f"{name}: {(steps <= 0).sum()} stamps repeat or go back; they are reordered or dropped")
    if first and topic is topics.IMAGE and "16" in first.encoding:
        findings.note(f"{name}: its 16 bits are scaled to 8 by the range of grey levels that is in use")
    if first and topic in _DECODERS:
        with findings.trying():
            _DECODERS[topic](first)


def _report_rig(survey: Survey, findings: Findings) -> None:
    for frame in survey.timed_frames:
        state = "moves" if survey.rig.mounts.has_moved(frame) else "is at rest so far"
        findings.found(f"frame '{frame}' is on /tf and {state}; its mount is looked up at each measurement's time")
    if report := survey.clock_report():
        text, apart_s, _ = report
        if text not in survey.warnings:
            (findings.found if apart_s <= MOST_LAG_S else findings.note)(text)
    for warning in survey.warnings:
        findings.fault(warning)


def _check_sensors(
    streams: dict[Topic, _Stream], scenario: Scenario, target: Target, findings: Findings, *, moves: bool
) -> None:
    """If a mount `moves`, the corners are not compared with the clouds here. The trial does that."""
    camera, lidar, rig = streams.get(topics.IMAGE), streams.get(topics.CLOUD), Rig(scenario)
    scans = [(decode.stamp_ns(message) / 1e9, rig.scan(message)[0]) for message in (lidar.samples if lidar else ())]
    if scans:
        fullest = max((scan for _, scan in scans), key=len)
        if fullest.times_s is not None:
            findings.found(f"point times: {fullest.times_s.min():.3f} to {fullest.times_s.max():.3f} s after the stamp")
        if target.mesh and (fault := unit_fault(target.mesh.length_m, fullest)):
            (findings.note if camera else findings.problem)(fault)
    if not (camera and lidar):
        findings.found("no LiDAR topic: the camera works alone" if camera else "no camera: the LiDAR works alone")

    def with_cloud(message: Any) -> tuple[Array, Array | None]:
        t = decode.stamp_ns(message) / 1e9 + scenario.camera.clock_offset_s - scenario.lidar.clock_offset_s
        near = (scan.points_m for own_t, scan in scans if abs(own_t - t) < 0.3 and scan.times_s is None)
        return images.grey(message), None if moves else next(near, None)

    if camera:
        _try_model(map(with_cloud, camera.samples), scenario, target, findings)


def _check_messages(messages: Messages, asked: Scenario, source: object, findings: Findings) -> None:
    scenario, recording = recording_of(messages, asked, source)
    streams = _read_streams(recording, findings)
    for name, topic in recording.sources.items():
        _report_stream(name, topic, streams[topic], findings)
    for line in (*unread(messages, recording.sources), *recording.rig.notes):
        findings.note(line)
    if scenario.camera.enabled and (topics.CAMERA_INFO not in streams or not scenario.camera.use_camera_info):
        findings.found("the lens is the scenario's, not camera_info's")
    target = checked_target(scenario, source)
    _describe(scenario, target, findings)
    _report_rig(recording.survey, findings)
    by_stream = {topics.stream_of(topic): stream for topic, stream in streams.items()}
    with findings.trying():
        _check_sensors(by_stream, scenario, target, findings, moves=bool(recording.survey.timed_frames))
    if not isinstance(messages, Footage):  # its stamps are our own
        follow_stamps(recording, findings)
    try_navigation(recording, scenario, target, findings)


def _check_detections(path: Path, scenario: Scenario, source: object, findings: Findings) -> None:
    target = checked_target(scenario, source, detected=False)
    detections = Detections(path, target, scenario.camera)
    findings.found(f"{path}: {len(detections.times)} frames over {np.ptp(detections.times):g} s")
    _describe(scenario, target, findings)
    try_navigation(detections, scenario, target, findings)


def _check_scenario(scenario: Scenario, source: object, findings: Findings) -> None:
    target = checked_target(scenario, source, detected=False)
    _describe(scenario, target, findings)
    if scenario.camera.enabled and not has_model(target, scenario.detector):
        (findings.note if target.mesh and scenario.lidar.enabled else findings.problem)(no_model(target))
    elif scenario.camera.enabled and target.mesh and (target.inertia_kg_m2 is not None or scenario.truth.inertia_kg_m2):
        simulator = Simulator(scenario, target)
        lit = islice((now for now in simulator.instants() if now.has_image and now.sunlight), _FRAMES)
        findings.found("trying the model on the scenario's own simulation")
        frames = ((simulator.image(now), simulator.cloud(now).points_m if now.has_cloud else None) for now in lit)
        _try_model(frames, scenario, target, findings)


def _setting_for(path: Path) -> str:
    """The setting that a file is for, if it is a target's or a calibration and not a whole scenario."""
    if is_mesh_file(path):
        return "target"
    if path.suffix.lower() in (".json", ".xml"):
        return "camera.calibration"
    text = read_text(path, "YAML bytes") if path.suffix.lower() in (".yaml", ".yml") else ""
    return next((key for key, words in _TELLING_KEYS.items() if re.search(rf"(?m)^({words}) *:", text)), "")


def examine(what: str, scenario: str | None, changes: Mapping[str, Any]) -> Findings:
    findings, path = Findings(), Path(what)
    with findings.noting_warnings(), findings.trying():
        if what == "live":
            require_ros()
            from relnav_ros.bags.capture import Capture

            settings = load_scenario(scenario, changes) if scenario else resolve({}, what, changes)
            _check_messages(Capture(_LISTEN_S), settings, scenario or what, findings)
        elif key := _setting_for(path):
            settings = resolve({}, what, {key: what, **changes})
            findings.found(_of_target(target_of(settings)) if key == "target" else _of_camera(settings.camera))
        elif path.suffix.lower() in (".yaml", ".yml") or not (path.exists() or path.suffix or len(path.parts) > 1):
            _check_scenario(load_scenario(what, changes), find(what, "scenario"), findings)
        elif is_csv(path):
            _check_detections(path, scenario_for_csv(path, scenario, changes), scenario or what, findings)
        else:
            bag = open_messages(path)
            _check_messages(bag, scenario_for_bag(bag, scenario, changes), scenario or what, findings)
    return findings
