"""Poses for a user's unlabelled images, for `relnav train` to learn from. Only a verified pose is given."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from relnav._inputs import open_recording, scenario_for_bag
from relnav._scenario import Scenario
from relnav.cli.offline import bag_estimates
from relnav_filter.core.blocks import Step
from relnav_filter.estimate import Estimate
from relnav_filter.filter import Filter
from relnav_filter.pipeline import Pipeline
from relnav_filter.sensors.camera.sensor import CameraSensor
from relnav_filter.sensors.sight import Mount
from relnav_filter.states import hinges, motion
from relnav_filter.states.hinges import HINGES
from relnav_filter.tracking.track import moved
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_perception.camera.motion import ArticulatedPose
from relnav_ros import topics
from relnav_ros.bags.footage import Footage, open_messages
from relnav_ros.bags.recording import Entry, Recording
from relnav_ros.rig import Rig
from relnav_ros.topics import SECOND_NS, TopicNames, second_of
from relnav_training.data.examples import pose_from_corners

Posed = tuple[Array, Camera, ArticulatedPose]
_WIDEST_SIGMA = 0.02
"""Of a track that labels an image: in radians, and as a share of the range."""
_LONGEST_COAST_S = 5.0


def _by_track(
    navigation: Filter, sensor: CameraSensor, estimate: Estimate, t: float, camera: Camera
) -> ArticulatedPose | None:
    """From the filter, which clouds or other frames have held on the target. This labels the frames that the detector
    misses, which have the most to teach."""
    state = navigation.state
    if state is None or estimate.warning or estimate.outage_s > _LONGEST_COAST_S:
        return None
    belief = state.belief
    if max(motion.relative_variances(belief)) > _WIDEST_SIGMA**2 or not all(hinges.are_found(belief)):
        return None
    pose = sensor.pose_seen(moved(belief.centre, Step(state.t, t)), Mount.at(t, camera, navigation.chaser))
    return ArticulatedPose(pose, belief[HINGES].copy())


def _posed(recording: Recording, scenario: Scenario, target: Target) -> Iterator[Posed]:
    """The last image of each second. Without a track, its own corners must do: the detector gives none unless the
    surface and the edges agree on one pose."""
    pipeline, rig, last = Pipeline(scenario.navigation(), target), Rig(scenario), list[Entry]()

    def keep(entries: list[Entry]) -> list[Entry]:
        last[:] = [entry for entry in entries if topics.stream_of(entry.topic) is topics.IMAGE][-1:]
        return entries

    for estimate in bag_estimates(recording, scenario, pipeline, keep=keep):
        navigation = pipeline.filter
        sensor = navigation.sensors.get("camera")
        if not last or estimate.eclipse or not isinstance(sensor, CameraSensor):
            continue
        with suppress(InputError):  # the pipeline has warned of it
            image, camera = last[0].image(rig)
            t = estimate.t - (second_of(last[0].stamp_ns) - last[0].stamp_ns) / SECOND_NS
            articulated = _by_track(navigation, sensor, estimate, t, camera) or pose_from_corners(
                target, camera, sensor.seen
            )
            if articulated:
                yield image, camera, articulated


def labeller(
    paths: Sequence[Path], target: Target, scenario: str | None, changes: Mapping[str, Any]
) -> Callable[[Path], Iterator[Posed]]:
    """What is wrong with the inputs is said now, and not after the training that comes first."""
    for path in paths:
        messages = open_messages(path)
        settings = scenario_for_bag(messages, scenario, changes)
        if not Recording(messages, TopicNames() if isinstance(messages, Footage) else settings.topics, settings).has(
            topics.IMAGE
        ):
            raise InputError(f"{path}: holds no images")

    def posed(model: Path) -> Iterator[Posed]:
        for path in paths:
            settings, recording = open_recording(path, scenario, {**changes, "detector.model": str(model)})
            yield from _posed(recording, settings, target)

    return posed
