"""Opening what a command is given, and finding all that is wrong with it before anything starts."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from relnav._scenario import Scenario, anchored, load_scenario, resolve
from relnav_filter.navigation import Filter
from relnav_geometry.target import Target, load_target
from relnav_io.errors import InputError
from relnav_io.files import parse_yaml
from relnav_perception.model import Model
from relnav_ros.bags.reader import Bag
from relnav_ros.bags.recording import Recording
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
        Filter(scenario.filter, target, scenario)
        if simulated:
            target.require_mesh()
            renderer(scenario.truth.image.renderer)
            Flight(scenario, target)
        if detected:
            Model(target, scenario.detector)
    return target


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


def open_recording(path: Path, scenario: str | None, changes: Mapping[str, Any]) -> tuple[Scenario, Recording]:
    """The scenario comes back with the bag's own lens and mounts."""
    bag = Bag(path)
    settings = scenario_for_bag(bag, scenario, changes)
    recording = Recording(bag, settings.topics, settings)
    with naming(path):
        return recording.surveyed(settings), recording
