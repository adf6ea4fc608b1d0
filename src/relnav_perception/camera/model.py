"""A TinyCornerNET file: the networks in one ONNX graph, and a card that says what they were made for."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")  # ONNX Runtime reads it as it loads, and else reports to Microsoft

import numpy as np
import onnxruntime
from onnxruntime.capi import onnxruntime_pybind11_state as ort_binding
from pydantic import Field

from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError, Once, first_line
from relnav_io.files import check_file, check_version
from relnav_io.settings import Settings, Vector, validate
from relnav_perception.camera.windows import PATCH_PX
from relnav_perception.settings import DetectorSettings

FORMAT_VERSION = 2
CARD_KEY = "relnav"
MARGIN = "refiner_margin"
"""An optional input. At 1 the refiner looks only in the middle half of each patch, which saves a third of its time."""
Recipe = Literal["relnav", "paper"]
BUNDLED = Path(__file__).parents[1] / "models"
_INPUTS = {
    "surface": {"finder": 2, "namer": 2, "refiner": 3},
    "relnav": {"finder": 1, "namer": 1, "refiner": 3},
    "paper": {"paper": 3},
}
"""The channels of each network's input. In a file the detection network is named `finder`, and the keypoint or the
correspondence network is named `namer`."""
_ORT_ERRORS: tuple[type[Exception], ...] = (
    RuntimeError,
    ValueError,
    *(kind for kind in vars(ort_binding).values() if isinstance(kind, type) and issubclass(kind, Exception)),
)
"""ONNX Runtime's own errors share no base class but Exception, which would hide a bug of ours."""
_warn_once = Once()


class Anchors(Settings):
    """Points spread over the target's surface. The network gives each cell's nearest one, and its offset from it."""

    points_m: tuple[Vector, ...] = Field(min_length=4)
    hinge: tuple[int, ...]
    """The hinge that each point turns on, or -1."""
    spacing_m: float = Field(gt=0)
    """The unit of the correspondence network's offsets."""


class Card(Settings):
    format_version: int = FORMAT_VERSION
    target: str
    markers_m: dict[str, Vector]
    recipe: Recipe = "relnav"
    anchors: Anchors | None = None
    """None for a keypoint network, which gives a heat map for each marker. All of version 1 have one."""
    variance_scale: float = Field(default=1.0, gt=0)
    """Fitted on held-out images, so that the stated 95 % ellipse holds 95 % of the errors."""
    own_images: int = 0
    """The number of the user's own images that it has learnt from."""
    trained_s: dict[str, float] = {}
    steps: dict[str, int] = {}


def has_model(target: Target, settings: DetectorSettings) -> bool:
    bundled = {path.stem for path in BUNDLED.glob("*.onnx")}
    return settings.model is not None or (target.name in bundled and bool(target.marker_names))


def no_model(target: Target) -> str:
    return f"detector.model: none is bundled for '{target.name}'; make one with `relnav train`"


def _session(path: Path, options: Any, provider: str) -> Any:
    """ONNX Runtime lists a provider that it was built with, and falls back on the CPU if its libraries do not load."""
    graph = path.read_bytes()
    try:
        session = onnxruntime.InferenceSession(graph, options, providers=[provider])
    except _ORT_ERRORS as error:
        raise InputError(f"{path}: truncated or not an ONNX model: {first_line(error)}") from None
    if provider not in session.get_providers():
        _warn_once(
            f"detector.provider: {provider} did not start, so the detector runs on the CPU; "
            "check that its driver and libraries are those that this ONNX Runtime needs"
        )
    return session


def _opened(path: Path, settings: DetectorSettings) -> tuple[Any, Card]:
    check_file(path, "model bytes")
    if settings.provider not in (providers := onnxruntime.get_available_providers()):
        raise InputError(
            f"detector.provider: '{settings.provider}' is not here; this ONNX Runtime has {', '.join(providers)}. "
            "CUDA needs the package onnxruntime-gpu in its place"
        )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = settings.threads, 4
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    session = _session(path, options, settings.provider)
    try:
        content = json.loads(session.get_modelmeta().custom_metadata_map.get(CARD_KEY, "null"))
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{path}: not a relnav model; make one with `relnav train`")
    check_version(content.get("format_version", 1), FORMAT_VERSION, path)
    return session, validate(Card, content, path)


def _idle_inputs(session: Any, channels: dict[str, int]) -> dict[str, Array]:
    """ONNX Runtime runs the whole graph, so the networks that are not wanted get the least input that they take: no
    image at all where the provider allows that, and else one small one."""
    idle = {name: np.zeros((1, n, PATCH_PX, PATCH_PX), np.float32) for name, n in channels.items()}
    empty = {name: images if name == "refiner" else images[:0] for name, images in idle.items()}
    with suppress(*_ORT_ERRORS):
        session.run(None, empty)
        return empty
    return idle


def read_card(path: Path, settings: DetectorSettings) -> Card:
    return _opened(path, settings)[1]


def model_markers_m(path: Path, settings: DetectorSettings) -> dict[str, Vector]:
    return read_card(path, settings).markers_m


class Model:
    def __init__(self, target: Target, settings: DetectorSettings) -> None:
        if not has_model(target, settings):
            raise InputError(no_model(target))
        path = Path(settings.model or BUNDLED / f"{target.name}.onnx")
        self._session, self.card = _opened(path, settings)
        made_for = self.card.markers_m
        if tuple(made_for) != target.marker_names or np.abs(list(made_for.values()) - target.markers_m).max() > 1e-3:
            raise InputError(
                f"{path}: made for the markers of '{self.card.target}', which differ from those of '{target.name}'; "
                "set detector.model, or train a model with `relnav train`"
            )
        channels = _INPUTS["surface" if self.card.anchors else self.card.recipe]
        if (anchors := self.card.anchors) and (target.mesh is None or max(anchors.hinge) >= len(target.hinges)):
            raise InputError(f"{path}: needs the mesh and the hinges of '{self.card.target}', which it was made from")
        if {given.name for given in self._session.get_inputs()} != set(channels):
            raise InputError(f"{path}: its inputs are not those of the '{self.card.recipe}' recipe")
        self._idle = _idle_inputs(self._session, channels)
        self._has_margin = any(given.name == MARGIN for given in self._session.get_overridable_initializers())

    def run(self, network: str, inputs: Array, *, is_centred: bool = False) -> Array:
        """`is_centred` says that each corner is within a few pixels of its patch's middle."""
        feed = {**self._idle, network: inputs}
        if is_centred and self._has_margin:
            feed[MARGIN] = np.array(1, np.int64)
        result: Array = self._session.run([f"{network}_out"], feed)[0]
        return result
