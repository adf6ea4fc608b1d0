"""Starting a run folder, without removing anything that a run did not write."""

import shutil
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from relnav_analysis.mapped_target import MESH_FILE, TARGET_FILE, is_mapped_target
from relnav_analysis.run_folder.layout import (
    AEM,
    CALIBRATION,
    CALIBRATION_HEADING,
    HEADERS,
    OEM,
    PROVENANCE,
    TRUE_CALIBRATION,
    corners_file,
)
from relnav_analysis.run_folder.reading import read_experiment
from relnav_geometry.target import UNKNOWN
from relnav_io.errors import InputError
from relnav_io.files import write_yaml
from relnav_io.outputs import hold

_OURS = (
    "scenario.yaml",
    "summary.json",
    "report.html",
    "estimate.tum",
    "estimate_stamped.tum",
    "truth.tum",
    "bag",
    "frames",
    "residuals.csv",
    TRUE_CALIBRATION,
    PROVENANCE,
    OEM,
    AEM,
    *(f"{n}.csv" for n in HEADERS),
)


def is_saved_calibration(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.readline(1000).startswith(CALIBRATION_HEADING.partition(".")[0].encode())


def _further_corners(folder: Path, scenario: dict[str, Any]) -> list[str]:
    """Name the files of the further cameras of this run, and of the run that the folder holds."""
    cameras = set(scenario.get("cameras", ()))
    with suppress(InputError):
        cameras |= set(read_experiment(folder).cameras)
    return [corners_file(name) for name in sorted(cameras)]


def _former_map(folder: Path, target: str) -> list[Path]:
    """Give the files of an earlier run's map, unless this run is on it. A target file of the user's is never lost."""
    paths = [path for path in (folder / TARGET_FILE, folder / MESH_FILE) if path.exists()]
    if is_mapped_target(folder / TARGET_FILE):
        return [] if Path(target).resolve() in map(Path.resolve, paths) else paths
    if paths and target == UNKNOWN:
        raise InputError(f"{paths[0]}: is not from a run, and the map would replace it; choose another --out")
    return []


def claim(folder: Path, scenario: dict[str, Any], *, overwrite: bool, keep: Iterable[Path] = ()) -> None:
    """Start a run folder. Only what a run writes is ever removed, and never the run's own input."""
    hold(folder)
    ours = (*_OURS, *_further_corners(folder, scenario))
    old = [folder / name for name in ours if (folder / name).exists() or (folder / name).is_symlink()]
    if is_saved_calibration(folder / CALIBRATION):
        old.append(folder / CALIBRATION)
    old += _former_map(folder, str(scenario["target"]))
    if old and not overwrite:
        raise InputError(f"{folder}: already holds {old[0].name}; choose another --out, or add --overwrite")
    started_from = scenario["filter"].get("calibration_file")
    for given in (*keep, *([Path(started_from)] if started_from else [])):
        if any(path.resolve() in (given.resolve(), *given.resolve().parents) for path in old):
            raise InputError(f"{folder}: holds the input {given}; choose another --out")
    for path in old:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    write_yaml(folder / "scenario.yaml", scenario)
