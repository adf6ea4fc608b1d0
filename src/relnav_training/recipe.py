"""From a mesh to a model file. The user's own images help, labelled or not."""

import hashlib
import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np
import torch
from rich.progress import Progress

from relnav_geometry.mesh import Mesh
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import replacing
from relnav_perception.camera.model import Card, read_card
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import contrast
from relnav_perception.settings import DetectorSettings
from relnav_training.base import BASE
from relnav_training.data.anchors import choose_anchors
from relnav_training.data.dataset import Labelled
from relnav_training.data.examples import pose_from_labels
from relnav_training.networks.architectures import CorrespondenceNetwork
from relnav_training.networks.export import export, relabel
from relnav_training.networks.fitting import Trainer, fit_lanes, prepare_process
from relnav_training.networks.pretrained import download_resnet, load_encoder
from relnav_training.networks.surface_tasks import DETECTION, correspondence_task
from relnav_training.networks.tasks import REFINER
from relnav_training.networks.warm_start import load_model
from relnav_training.studio.shots import Photograph, Shots, close_up, whole_frame
from relnav_training.studio.stage import Studio
from relnav_training.verdict import Verdict, judge

Labeller = Callable[[Path], Iterable[tuple[Array, Camera, ArticulatedPose]]]
"""Given a model file, the user's unlabelled images whose poses can be verified with it."""
_MOST_PHOTOGRAPHS = 3000
"""The user's images are held in memory, where this many take about 500 MB."""
_DETECTION_SHARE = 0.1
"""The detection network's share of the budget is small, because it starts from one that already finds any craft."""
_ADAPTING_SHARE = 0.25
"""The share that is kept for learning from unlabelled images. The model that labels them needs the rest."""
_FINGERPRINTED = (
    *("frame_id", "position_m", "rpy_rad", "use_tf_static", "enabled", "rate_hz", "clock_offset_s"),
    *("width", "height", "fx", "fy", "cx", "cy", "distortion_model", "distortion"),
    *("calibration", "use_camera_info", "rectified", "rectification_rad", "frame_axes"),
)
"""The camera's settings that name a checkpoint's folder. The list is fixed, so that a new setting orphans none."""
_LOG = logging.getLogger("relnav")


@dataclass(frozen=True, eq=False)
class Order:
    """What is to be trained, and from what."""

    target: Target
    camera: Camera
    range_m: tuple[float, float]
    out: Path
    budget_s: float
    cores: int
    seed: int
    labelled: Sequence[Labelled] = ()
    labeller: Labeller | None = None
    start: Path | None = None
    encoder: Path | None = None


def _labelled_photographs(order: Order, progress: Progress) -> list[Photograph]:
    photographs = []
    for labelled in progress.track(order.labelled[:_MOST_PHOTOGRAPHS], description="reading images"):
        image, pixels, visible = labelled.read(order.target)
        if visible.any() and (articulated := pose_from_labels(order.target, labelled.camera, pixels)):
            photographs.append(Photograph.of(image, labelled.camera, articulated, order.target))
    if not photographs:
        raise InputError(f"{order.labelled[0].path.parent}: no image has four labelled markers that fit one pose")
    return photographs


def _correspondence_network(order: Order, anchors: int, studio: Studio) -> tuple[CorrespondenceNetwork, bool]:
    """Return the network, and whether its encoder is frozen, which it is unless it starts from random weights."""
    torch.manual_seed(order.seed)
    network = CorrespondenceNetwork(anchors)
    weights = None if order.start else order.encoder or download_resnet()
    if weights:
        load_encoder(network.encoder, weights)
    if is_frozen := bool(weights or order.start):
        shots = Shots(studio, close_up, echoes=1, empty_share=0).draw(96, np.random.default_rng(order.seed))
        network.freeze_encoder(torch.from_numpy(contrast(np.array([shot.image for shot in shots]))))
    return network, is_frozen


def fingerprint(mesh: Mesh, camera: Camera, *others: object) -> str:
    """Return the name of the folder that holds the checkpoints of those inputs."""
    settings = ", ".join(f"{name}={getattr(camera, name)!r}" for name in _FINGERPRINTED)
    text = f"(Camera({settings}), {', '.join(map(repr, others))})"
    return hashlib.sha256(mesh.vertices.tobytes() + text.encode()).hexdigest()[:16]


def _fit(order: Order, studio: Studio, photographs: Sequence[Photograph], out: Path, progress: Progress) -> Card:
    """Train and export a model. It resumes from the checkpoints beside `order.out`, if they are of the same inputs."""
    target = order.target
    earlier = read_card(order.start, DetectorSettings()) if order.start else Card(target="", markers_m={})
    anchors = earlier.anchors or choose_anchors(target)
    network, is_frozen = _correspondence_network(order, len(anchors.hinge), studio)
    inputs = (order.range_m, anchors, len(photographs), is_frozen, earlier.steps)
    work = order.out.with_suffix(".training") / fingerprint(target.require_mesh(), studio.camera, *inputs)
    own = (target, photographs)
    frames = Shots(studio, whole_frame, echoes=4, empty_share=0.06, own=own)
    crops = Shots(studio, close_up, echoes=1.5, empty_share=0.015, own=own)
    detection, correspondence, refiner = trainers = [
        Trainer(task, 0, work / f"{task.name}-{order.seed}.pt", order.seed)
        for task in (DETECTION, correspondence_task(anchors, network), REFINER)
    ]
    detection.start_from(order.start or BASE, frames)
    if order.start:
        correspondence.start_from(order.start, crops)
    load_model(refiner.network, REFINER.name, order.start or BASE, torch.randn(8, *REFINER.input_shape))
    lane = [
        (correspondence, crops, (1 - _DETECTION_SHARE) * order.budget_s),
        (detection, frames, _DETECTION_SHARE * order.budget_s),
    ]
    fit_lanes([lane], order.cores, progress)
    trained = {trainer.task.name: trainer for trainer in (detection, correspondence)}
    card = Card(
        target=target.name,
        markers_m=dict(zip(target.marker_names, target.markers_m.tolist(), strict=True)),
        anchors=anchors,
        trained_s={name: round(trainer.seconds + earlier.trained_s.get(name, 0)) for name, trainer in trained.items()},
        steps={name: trainer.steps + earlier.steps.get(name, 0) for name, trainer in trained.items()},
    )
    export(trainers, card, out)
    return card


def _adapted(order: Order, labeller: Labeller, studio: Studio, progress: Progress) -> tuple[Order, list[Photograph]]:
    """Self-training. A first model, trained without them if there is none, labels the images for the one that stays."""
    if not (first := order.start):
        first = order.out.with_suffix(".training") / "first.onnx"
        _fit(replace(order, budget_s=(1 - _ADAPTING_SHARE) * order.budget_s), studio, (), first, progress)
        order = replace(order, start=first, budget_s=_ADAPTING_SHARE * order.budget_s)
    verified = progress.track(islice(labeller(first), _MOST_PHOTOGRAPHS), description="verifying poses")
    photographs = [Photograph.of(*frame, order.target) for frame in verified]
    if not photographs:
        _LOG.warning("no unlabelled image has a verified pose, so none is learnt from; check the camera and --range")
    return order, photographs


def train(order: Order, progress: Progress) -> tuple[Card, Verdict | None]:
    """A model already at `order.out` is replaced only on success."""
    prepare_process(order.cores)
    photographs = _labelled_photographs(order, progress) if order.labelled else []
    studio = Studio.of(order.target, order.camera, order.range_m, np.random.default_rng(order.seed))
    budget_s = order.budget_s
    verified: list[Photograph] = []
    if order.labeller:
        order, verified = _adapted(order, order.labeller, studio, progress)
    with replacing(order.out) as scratch:
        card = _fit(order, studio, [*photographs, *verified], scratch, progress)
        verdict = judge(order.target, scratch, order.camera, order.range_m, budget_s, progress)
        card = card.model_copy(
            update={"variance_scale": verdict.variance_scale, "own_images": len(photographs) + len(verified)}
        )
        relabel(scratch, card)
    return card, verdict
