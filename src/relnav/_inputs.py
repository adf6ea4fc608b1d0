"""Opening what a command is given, and finding all that is wrong with it before anything starts."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from relnav._scenario import Scenario, anchored, load_scenario, resolve
from relnav_filter.filter import Filter
from relnav_geometry.target import Target, load_target
from relnav_io.errors import InputError
from relnav_io.files import parse_yaml
from relnav_perception.model import Model, has_model, no_model
from relnav_ros import topics
from relnav_ros.bags.reader import Bag
from relnav_ros.bags.recording import Messages, Recording
from relnav_sim_bridge.flight import Flight
from relnav_sim_bridge.imaging import renderer


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Put the scenario's name before an error that is found deeper down."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None


def checked_target(scenario: Scenario, source: object, *, simulated: bool = False, detected: bool = True) -> Target:
    with naming(source):
        with naming("target"):
            target = load_target(scenario.target)
        if not (scenario.camera.enabled or target.mesh):
            raise InputError(f"target: '{target.name}' has no mesh, which a LiDAR alone needs")
        Filter(scenario.filter, target, scenario)
        if simulated:
            target.require_mesh()
            renderer(scenario.truth.image.renderer)
            Flight(scenario, target)
        if detected and scenario.camera.enabled:
            Model(target, scenario.detector)
    return target


def without_camera(scenario: Scenario) -> Scenario:
    return scenario.model_copy(update={"camera": scenario.camera.model_copy(update={"enabled": False})})


def with_usable_camera(scenario: Scenario, source: object, *, has_lidar: bool = True) -> Scenario:
    """A target with no model leaves the camera blind, and the LiDAR then works alone if it can."""
    with naming(source), naming("target"):
        target = load_target(scenario.target)
    lidar_can = has_lidar and scenario.lidar.enabled and target.mesh is not None
    if not (scenario.camera.enabled and lidar_can) or has_model(target, scenario.detector):
        return scenario
    logging.getLogger("relnav").warning("%s. Images are not used, and the LiDAR works alone", no_model(target))
    return without_camera(scenario)


def is_csv(path: Path) -> bool:
    return path.suffix.lower() in (".csv", ".tsv", ".txt")


def scenario_for_csv(path: Path, scenario: str | None, changes: Mapping[str, Any]) -> Scenario:
    beside = path.with_name("scenario.yaml")
    if scenario is None and not beside.is_file():
        raise InputError(f"{path}: give its target and camera with --scenario")
    return load_scenario(scenario or beside, changes)


def scenario_for_bag(bag: Bag, scenario: str | None, changes: Mapping[str, Any]) -> Scenario:
    """The one given, else the one that relnav stored in the bag, else the defaults."""
    if scenario:
        return load_scenario(scenario, changes)
    stored = parse_yaml(bag.scenario_yaml() or "{}", bag.path)
    if not isinstance(stored, dict):
        raise InputError(f"{bag.path}: its stored scenario is damaged; give one with --scenario")
    return resolve(anchored(stored, bag.path), bag.path, changes)


def recording_of(messages: Messages, settings: Scenario, source: object) -> Recording:
    """It leaves the images out if there is no model to read them with."""
    recording = Recording(messages, settings.topics, settings)
    if not recording.has(topics.IMAGE):
        return recording
    usable = with_usable_camera(settings, source, has_lidar=recording.has(topics.CLOUD))
    return recording if usable is settings else Recording(messages, usable.topics, usable)


def open_recording(path: Path, scenario: str | None, changes: Mapping[str, Any]) -> tuple[Scenario, Recording]:
    """The scenario comes back with the bag's own sensors, lens and mounts."""
    bag = Bag(path)
    settings = scenario_for_bag(bag, scenario, changes)
    recording = recording_of(bag, settings, scenario or path)
    with naming(path):
        return recording.surveyed(settings if recording.has(topics.IMAGE) else without_camera(settings)), recording
