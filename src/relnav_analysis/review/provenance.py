"""What a run was made with. It is noted as the run starts, because the files may change before a report is written."""

import hashlib
import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from relnav_analysis.experiment import Experiment
from relnav_analysis.run_folder import PROVENANCE, read_experiment, read_json
from relnav_geometry.target import Target, target_path
from relnav_io.errors import InputError
from relnav_io.files import read_yaml, write_text
from relnav_io.meshes import is_mesh_file

_KEYS = ("version", "seed", "model_sha256", "target_sha256", "mesh_sha256")


def _sha256(path: Path | None) -> str | None:
    return hashlib.sha256(path.read_bytes()).hexdigest() if path else None


def _mesh_file(target_file: Path) -> Path | None:
    if is_mesh_file(target_file):
        return target_file
    name = read_yaml(target_file).get("mesh")
    return target_file.parent / str(name) if name else None


def _model_file(scenario: Experiment, target: Target) -> Path | None:
    from relnav_perception.camera.model import BUNDLED, has_model  # only now, since ONNX Runtime is slow to load

    if not has_model(target, scenario.detector):
        return None
    return Path(scenario.detector.model or BUNDLED / f"{target.name}.onnx")


def write_provenance(folder: Path, version: str, scenario: Experiment, target: Target, *, detected: bool) -> None:
    """`detected` says that the input has images, and not corners that were found elsewhere."""
    model = _model_file(scenario, target) if detected and scenario.all_cameras else None
    target_file = None if target.is_unknown else target_path(scenario.target)
    values = (version, scenario.seed, *map(_sha256, (model, target_file, target_file and _mesh_file(target_file))))
    write_text(folder / PROVENANCE, json.dumps(dict(zip(_KEYS, values, strict=True)), indent=2) + "\n")


def read_provenance(folder: Path) -> dict[str, Any]:
    """An older release's folder noted only its seed. Today's files are not hashed in place of those that it used."""
    noted = {}
    if (folder / PROVENANCE).is_file():
        noted = read_json(folder / PROVENANCE)
    else:
        with suppress(InputError):
            noted["seed"] = read_experiment(folder).seed
    return {key: noted.get(key) for key in _KEYS}
