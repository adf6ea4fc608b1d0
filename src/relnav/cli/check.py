"""`relnav check`: what an input holds, and what stands in the way of a pose."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice, starmap
from pathlib import Path
from typing import Any

import numpy as np

from relnav._inputs import checked_target, is_csv, recording_of, scenario_for_bag, scenario_for_csv
from relnav._scenario import Scenario, can_start, find, load_scenario, no_start, resolve, target_of
from relnav.cli.findings import Findings
from relnav.cli.rig_faults import spoken
from relnav.cli.stamps import follow_stamps
from relnav.cli.trial import try_navigation
from relnav.graph.middleware import require_ros
from relnav_filter.sensors.camera.frame import Frame
from relnav_filter.sensors.camera.single_frame import single_frame
from relnav_filter.settings import follows_mesh
from relnav_geometry.measurements import Scan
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
from relnav_ros.mounts import key_of
from relnav_ros.rig import Rig
from relnav_ros.topics import Topic
from relnav_sim_bridge.simulator import Simulator

_LISTEN_S, _MOST_MESSAGES, _FRAMES = 8.0, 3000, 8
_PAIRED_S = 0.3
"""An image and a cloud that are closer in time than this show the target at about the same pose."""
_NO_MODEL = "there is no model, so the camera follows the mesh from the pose that a prior or a LiDAR gives"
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
    if target.is_unknown:
        return "target: unknown, so the LiDAR maps it in flight"
    shape = "a mesh" if target.mesh else "no mesh, so no tracking on the LiDAR alone"
    return f"target '{target.name}': {len(target.markers_m)} markers over {target.size_m:.2f} m, {shape}"


def _of_camera(name: str, camera: Camera) -> str:
    lens = "no distortion" if camera.is_pinhole else f"{camera.distortion_model} distortion"
    lens = f"rectified, {lens}" if camera.rectified else lens
    return f"{name}: {camera.width} x {camera.height}, fx {camera.fx:g}, fy {camera.fy:g}, {lens}"


def _prefix(sensor: str) -> str:
    """Give what starts a line about a further sensor. Lines about `camera` and `lidar` speak for themselves."""
    return "" if sensor in ("camera", "lidar") else f"{sensor}: "


def _describe(scenario: Scenario, target: Target, findings: Findings) -> None:
    findings.found(_of_target(target))
    findings.found("an orbit is given" if scenario.orbit else "no orbit: free space, unless chaser/odometry gives one")
    for name, camera in scenario.all_cameras.items():
        findings.found(_of_camera(name, camera))
    sensors = {**scenario.all_cameras, **scenario.all_lidars}
    for name, sensor in sensors.items():
        place, turn = (
            ", ".join(f"{round(v, 3) + 0:g}" for v in values) for values in (sensor.position_m, sensor.rpy_rad)
        )
        findings.found(f"{_prefix(name)}frame '{sensor.frame_id}' is mounted at ({place}) m, turned by ({turn}) rad")
    if any(map(_prefix, sensors)):
        findings.found(f"the datum is {spoken(scenario.datum)}: its mount and clock are taken as stated")
    if scenario.imu.gyro:
        findings.found(f"the gyro of {topics.IMU.name} is used where {topics.CHASER.name} is silent")


def _try_model(
    frames: Iterable[tuple[Array, dict[str, Array]]], name: str, scenario: Scenario, target: Target, findings: Findings
) -> None:
    """Detect in one camera's images. Each comes with the cloud of every LiDAR that has one of that time."""
    detector = Detector(target, scenario.detector)
    camera = scenario.all_cameras[name]
    counts, ranges_m = [], []
    misfits_m: dict[str, list[float]] = {lidar: [] for lidar in scenario.all_lidars}
    for image, clouds in frames:
        corners = detector.detect(image, Rig(scenario).camera("", image, sensor=name))
        counts.append(len(corners))
        if fit := single_frame(Frame.of(corners, camera), target, scenario.filter.pixel_sigma_px):
            ranges_m.append(np.linalg.norm(fit.pose.position_m))
            expected_m = fit.pose.place(target.markers_m[corners.marker])[:, 2]
            for lidar, cloud in clouds.items():
                measured = add_depths(corners, cloud, camera, scenario.all_lidars[lidar], scenario.associator)
                misfits_m[lidar] += list(np.abs(measured.depth_m - expected_m))
    if not ranges_m:
        # A narrow camera may see too few corners for a pose, and still help to follow one that another has found.
        say = findings.note if any(counts) and len(scenario.all_cameras) > 1 else findings.problem
        question = f"is '{target.name}' in view and lit, and the lens right?"
        say(f"{_prefix(name)}the model finds no pose in {len(counts)} images: {question}")
        return
    findings.found(
        f"{_prefix(name)}the model finds a pose in {len(ranges_m)} of {len(counts)} images, with up to {max(counts)} "
        f"corners, at {np.median(ranges_m):.1f} m"
    )
    for lidar, own_m in misfits_m.items():
        if own_m:
            _report_depths(name, lidar, float(np.mean(np.array(own_m) < 0.03 * np.median(ranges_m) + 0.3)), findings)


def _report_depths(camera: str, lidar: str, share: float, findings: Findings) -> None:
    which = f"a return of {lidar}" if _prefix(lidar) else "a LiDAR return"
    words = f"{share:.0%} of the corners have {which} at their depth"
    if share < 0.3:
        findings.note(f"{_prefix(camera)}only {words}: check the mounts, the units and the clocks")
    else:
        findings.found(f"{_prefix(camera)}{words}")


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
    role = topic.role
    steps = np.diff(stream.stamps_s)
    first = stream.samples[0] if stream.samples else None
    rate = (
        f"{1 / np.median(steps):.3g} Hz" if len(steps) and np.median(steps) > 0 else f"{len(stream.stamps_s)} messages"
    )
    detail = (
        getattr(first, "encoding", "")
        or getattr(first, "format", "")
        or (f"{first.width * first.height} points" if first and role is topics.CLOUD else "")
    )
    frame = first and f"frame '{first.header.frame_id}'"
    findings.found(", ".join(filter(None, [f"{name} is read as {topic.name}: {rate}", detail, frame])))
    if role not in _INFOS and stream.stamps_s and max(stream.stamps_s) <= 0:
        findings.problem(f"{name}: every stamp is zero; its driver needs a clock")
    elif role not in _INFOS and (steps <= 0).any():
        findings.note(f"{name}: {(steps <= 0).sum()} stamps repeat or go back; they are reordered or dropped")
    if first and role is topics.IMAGE and "16" in first.encoding:
        findings.note(f"{name}: its 16 bits are scaled to 8 by the range of grey levels that is in use")
    if first and role in _DECODERS:
        with findings.trying():
            _DECODERS[role](first)


def _report_rig(survey: Survey, sensors: Iterable[str], findings: Findings) -> None:
    for frame in survey.timed_frames:
        state = "moves" if survey.rig.mounts.has_moved(frame) else "is at rest so far"
        findings.found(f"frame '{frame}' is on /tf and {state}; its mount is looked up at each measurement's time")
    for text, apart_s, _ in filter(None, map(survey.clock_report, sensors)):
        if text not in survey.warnings:
            (findings.found if apart_s <= MOST_LAG_S else findings.note)(text)
    for warning in survey.warnings:
        findings.fault(warning)


def _check_lidar(
    name: str, stream: _Stream, scenario: Scenario, target: Target, findings: Findings
) -> list[tuple[float, Scan]]:
    """Return its scans, each with its corrected time."""
    rig = Rig(scenario)
    offset_s = scenario.all_lidars[name].clock_offset_s
    scans = [(decode.stamp_ns(each) / 1e9 + offset_s, rig.scan(each, sensor=name)[0]) for each in stream.samples]
    if not scans:
        return []
    fullest = max((scan for _, scan in scans), key=len)
    if (times_s := fullest.times_s) is not None:
        findings.found(f"{_prefix(name)}point times: {times_s.min():.3f} to {times_s.max():.3f} s after the stamp")
    if target.mesh and (fault := unit_fault(target.mesh.length_m, fullest)):
        fault = fault.replace("lidar.unit_m", f"{key_of(scenario, name)}.unit_m")
        (findings.note if scenario.all_cameras else findings.problem)(_prefix(name) + fault)
    return scans


def _with_clouds(
    message: Any, camera: Camera, scans: Mapping[str, list[tuple[float, Scan]]]
) -> tuple[Array, dict[str, Array]]:
    t = decode.stamp_ns(message) / 1e9 + camera.clock_offset_s
    clouds: dict[str, Array] = {}
    for lidar, own in scans.items():
        for own_t, scan in own:
            if abs(own_t - t) < _PAIRED_S and scan.times_s is None:
                clouds.setdefault(lidar, scan.points_m)
    return images.grey(message), clouds


def _check_sensors(
    streams: dict[Topic, _Stream], scenario: Scenario, target: Target, findings: Findings, *, moves: bool
) -> None:
    """If a mount `moves`, the corners are not compared with the clouds here. The trial does that."""
    cameras = {topic.sensor: stream for topic, stream in streams.items() if topic.role is topics.IMAGE}
    lidars = {topic.sensor: stream for topic, stream in streams.items() if topic.role is topics.CLOUD}
    scans = {}
    for name in filter(lidars.__contains__, scenario.all_lidars):
        with findings.trying():
            scans[name] = _check_lidar(name, lidars[name], scenario, target, findings)
    if not (cameras and lidars):
        findings.found("no LiDAR topic: the camera works alone" if cameras else "no camera: the LiDAR works alone")
    for name, camera in scenario.all_cameras.items():
        if name in cameras and not has_model(target, scenario.detector):
            findings.found(f"{_prefix(name)}{_NO_MODEL}")
        elif name in cameras:
            frames = [(message, camera, {} if moves else scans) for message in cameras[name].samples]
            with findings.trying():
                _try_model(starmap(_with_clouds, frames), name, scenario, target, findings)


def _name_missing(streams: dict[Topic, _Stream], asked: Scenario, findings: Findings) -> None:
    """Name what the scenario asks for and the input lacks. `camera` and `lidar` need not be there."""
    for topic in topics.for_all(asked, topics.IMAGE, topics.CLOUD):
        if _prefix(topic.sensor) and topic not in streams:
            key = key_of(asked, topic.sensor)
            findings.problem(f"{key}: nothing is on {topic.name}; set {key}.topic, or {key}.enabled=false")
    if asked.imu.gyro and topics.IMU not in streams:
        findings.problem(f"imu.gyro: is set, but {topics.IMU.name} is not there; name it as topics.imu")


def _check_messages(messages: Messages, asked: Scenario, source: object, findings: Findings) -> None:
    scenario, recording = recording_of(messages, asked, source)
    streams = _read_streams(recording, findings)
    for name, topic in recording.sources.items():
        _report_stream(name, topic, streams[topic], findings)
    for line in (*unread(messages, recording.sources), *recording.rig.notes):
        findings.note(line)
    for name, camera in scenario.all_cameras.items():
        if topics.of_sensor(topics.CAMERA_INFO, name) not in streams or not camera.use_camera_info:
            findings.found(f"{_prefix(name)}the lens is the scenario's, not camera_info's")
    target = checked_target(scenario, source)
    _describe(scenario, target, findings)
    _report_rig(recording.survey, (*scenario.all_cameras, *scenario.all_lidars), findings)
    by_stream = {topics.stream_of(topic): stream for topic, stream in streams.items()}
    _name_missing(by_stream, asked, findings)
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


def _simulated_frames(simulator: Simulator, camera: str) -> Iterator[tuple[Array, dict[str, Array]]]:
    lit = (now for now in simulator.instants() if camera in now.cameras and now.sunlight)
    for now in islice(lit, _FRAMES):
        yield simulator.image(now, camera), {name: simulator.cloud(now, name).points_m for name in now.lidars}


def _check_scenario(scenario: Scenario, source: object, findings: Findings) -> None:
    target = checked_target(scenario, source, detected=False)
    _describe(scenario, target, findings)
    if scenario.all_cameras and not has_model(target, scenario.detector):
        if not follows_mesh(scenario.filter, target):
            (findings.note if target.has_surface and scenario.all_lidars else findings.problem)(no_model(target))
        elif can_start(scenario) or scenario.truth.draw_prior:
            findings.found(_NO_MODEL)
        else:
            findings.problem(no_start(target))
    elif scenario.all_cameras and target.mesh and (target.inertia_kg_m2 is not None or scenario.truth.inertia_kg_m2):
        simulator = Simulator(scenario, target)
        findings.found("trying the model on the scenario's own simulation")
        for name in scenario.all_cameras:
            _try_model(_simulated_frames(simulator, name), name, scenario, target, findings)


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
            findings.found(
                _of_target(target_of(settings)) if key == "target" else _of_camera("camera", settings.camera)
            )
        elif path.suffix.lower() in (".yaml", ".yml") or not (path.exists() or path.suffix or len(path.parts) > 1):
            _check_scenario(load_scenario(what, changes), find(what, "scenario"), findings)
        elif is_csv(path):
            _check_detections(path, scenario_for_csv(path, scenario, changes), scenario or what, findings)
        else:
            bag = open_messages(path)
            _check_messages(bag, scenario_for_bag(bag, scenario, changes), scenario or what, findings)
    return findings
