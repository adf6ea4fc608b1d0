"""For each network, how a batch is drawn and what its loss is."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Generic, TypeVar

import cv2
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from relnav_geometry.sensors import Camera
from relnav_io.arrays import Array
from relnav_perception.camera import windows
from relnav_perception.camera.windows import DETECTION_PX, KEYPOINT_PX, PAPER_PX, PATCH_PX, STRIDE, Pyramid, Window
from relnav_training.data.examples import CONTEXT_PX, SLACK_PX, Examples, outline
from relnav_training.networks import architectures as networks
from relnav_training.networks.optimisers import Annealed, Steady
from relnav_training.networks.pretrained import load_encoder
from relnav_training.studio.sensor import relit

Source = TypeVar("Source")
_SQUARE_PIXELS = Camera(fx=1.0, fy=1.0)
_T_DEGREES_OF_FREEDOM = 4.0
"""The refiner's covariance is fitted under Student's t, so that a few gross errors do not inflate it."""
_PAPER_EPOCHS = 80  # as published


@dataclass(frozen=True)
class Task(Generic[Source]):
    name: str
    """The network's name in a model file and in its checkpoint's. Stored files fix these names."""
    network: Callable[[int], nn.Module]
    input_shape: tuple[int, int, int]
    batch_size: int
    draw: Callable[[Source, int, np.random.Generator], tuple[Array, ...]]
    loss: Callable[..., Tensor]
    schedule: Annealed | Steady = field(default_factory=Annealed)
    most_steps: Callable[[Source], float] = lambda _: np.inf


def _draw_detection(examples: Examples, size: int, rng: np.random.Generator) -> tuple[Array, ...]:
    images, masks = [], np.zeros((size, DETECTION_PX, DETECTION_PX), np.uint8)
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * PAPER_PX - 0.5
    for mask, i in zip(masks, rng.integers(len(examples["frame"]), size=size), strict=True):
        zoom = rng.uniform(0.75, 1.1)
        square = Window.around(_SQUARE_PIXELS, corners, DETECTION_PX, zoom, rng.integers(4) * np.pi / 2)
        window = Window(DETECTION_PX, square.centre + rng.normal(size=2) * 15, square.axes)
        images.append(Pyramid(examples["frame"][i]).cut(window))
        inside = outline(examples["frame_uv"][i], corners)
        if len(inside) and examples["visible"][i].any():
            cv2.fillConvexPoly(mask, window.from_image(inside).round().astype(np.int32), 1)
    cells = DETECTION_PX // STRIDE
    covered = masks.reshape(size, 1, cells, STRIDE, cells, STRIDE).mean(axis=(3, 5), dtype=np.float32)
    return windows.tone(relit(np.array(images), rng)), np.minimum(2 * covered, 1)


def detection_loss(network: nn.Module, images: Tensor, masks: Tensor) -> Tensor:
    """Small targets weigh more, or the far ones would be neglected."""
    weights = 1 + masks * (100 / (masks.sum((2, 3), keepdim=True) + 20))
    return 10 * functional.binary_cross_entropy_with_logits(network(images), masks, weights)


def _draw_keypoints(examples: Examples, size: int, rng: np.random.Generator) -> tuple[Array, ...]:
    images, cells, weights = [], [], []
    for i in rng.integers(len(examples["context"]), size=size):
        pixels, visible = examples["context_uv"][i], examples["visible"][i]
        missed = not rng.integers(4) and visible.sum() > 3  # the detection may lack an unlit end
        inside = outline(pixels[visible] if missed else pixels, examples["context_frame"][i])
        if not len(inside):
            inside = rng.uniform(0, CONTEXT_PX, (4, 2))
        margin = windows.CROP_MARGIN * np.exp(rng.normal() * 0.1)
        snug = Window.around(_SQUARE_PIXELS, inside, KEYPOINT_PX, margin, rng.uniform(0, 2 * np.pi))
        window = Window(KEYPOINT_PX, snug.centre + rng.normal(size=2) * 6 * snug.step_px, snug.axes)
        images.append(Pyramid(examples["context"][i]).cut(window))
        cells.append(np.nan_to_num((window.from_image(pixels) + 0.5) / STRIDE - 0.5, nan=-99).clip(-99, 999))
        unlabelled = np.isnan(pixels[:, 0]) & visible.any()
        weights.append(np.where(visible, 1.0, 0.5 if visible.any() else 0.1) * ~unlabelled)
    return windows.tone(relit(np.array(images), rng)), np.array(cells, np.float32), np.array(weights, np.float32)


def _bumps(centres: Tensor, size: int, sigma: float) -> Tensor:
    """Return Gaussians of height one on a square map, for (..., 2) centres."""
    along = torch.exp(-0.5 * ((torch.arange(size, device=centres.device) - centres[..., None]) / sigma) ** 2)
    return along[..., 1, :, None] * along[..., 0, None, :]


def _keypoint_loss(network: nn.Module, images: Tensor, cells: Tensor, weights: Tensor) -> Tensor:
    """Cross-entropy over a map's cells and one more class, of logit zero, for 'not in this crop'."""
    logits: Tensor = network(images).contiguous()
    size = logits.shape[-1]
    inside = ((cells > -0.5) & (cells < size - 0.5)).all(-1)
    wanted = _bumps(cells, size, 0.6)
    matched = (wanted * logits).sum((2, 3)) / (wanted.sum((2, 3)) + 1e-12) * inside
    return ((functional.softplus(logits.flatten(2).logsumexp(2)) - matched) * weights).mean()


def _draw_refiner(examples: Examples, size: int, rng: np.random.Generator) -> tuple[Array, ...]:
    chosen = rng.integers(len(examples["patch"]), size=size)
    labels = examples["patch_label"][chosen]
    # Wide shifts keep the network from learning to trust the place where it was told to look.
    wanted = rng.normal(size=(size, 2)) * rng.choice([2.5, 5.0], (size, 1))
    shifts = wanted.round().clip(-SLACK_PX, SLACK_PX).astype(int)
    squares = np.lib.stride_tricks.sliding_window_view(examples["patch"], (PATCH_PX, PATCH_PX), axis=(1, 2))
    patches = relit(squares[chosen, SLACK_PX + shifts[:, 1], SLACK_PX + shifts[:, 0]], rng)
    kind = rng.random(size)
    impostor = kind < 0.1
    drawn = examples["sketch"][np.where(impostor, np.roll(chosen, 1), chosen)] * (kind < 0.93)[:, None, None, None]
    inputs, offsets = windows.refiner_input(patches, drawn), labels[:, :2] - shifts
    for part in np.array_split(np.arange(size), 4):
        if rng.integers(2):
            inputs[part], offsets[part] = inputs[part].swapaxes(2, 3), offsets[part, ::-1]
        for axis in np.flatnonzero(rng.integers(2, size=2)).tolist():
            inputs[part], offsets[part, axis] = np.flip(inputs[part], 3 - axis), -offsets[part, axis]
    present = labels[:, 2] * ~(impostor & drawn.any(axis=(1, 2, 3)))
    return inputs, offsets.astype(np.float32), present.astype(np.float32)


def _refiner_loss(network: nn.Module, inputs: Tensor, offsets: Tensor, present: Tensor) -> Tensor:
    result, logits = network(inputs)
    error = result[:, :2] - offsets
    wanted = _bumps((offsets + PATCH_PX / 2 - 1) / 2, PATCH_PX // 2, 0.5).flatten(1)
    heat = -(wanted * functional.log_softmax(logits, 1)).sum(1) / wanted.sum(1)
    distance = torch.log1p(torch.sqrt(error.square().sum(1) + 1e-3) / 0.5)
    first = error[:, 0].detach() * torch.exp(-result[:, 2])
    second = error[:, 1].detach() * torch.exp(-result[:, 3]) - result[:, 4] * first
    tails = (_T_DEGREES_OF_FREEDOM + 2) / 2 * torch.log1p((first**2 + second**2) / _T_DEGREES_OF_FREEDOM)
    located: Tensor = ((0.3 * heat + 2 * distance + 0.2 * (tails + result[:, 2] + result[:, 3])) * present).mean()
    return located + functional.binary_cross_entropy_with_logits(result[:, 5], present)


def _draw_paper(examples: Examples, size: int, rng: np.random.Generator) -> tuple[Array, ...]:
    chosen = rng.integers(len(examples["frame"]), size=size)
    pixels = np.nan_to_num(examples["frame_uv"][chosen]).clip(-99, 999).astype(np.float32)
    return windows.imagenet_tone(examples["frame"][chosen]), pixels, examples["visible"][chosen].astype(np.float32)


def paper_maps(pixels: Tensor) -> Tensor:
    """Return the heat maps that the paper's network is trained on. The focal loss needs each peak on a whole cell."""
    return _bumps(pixels.round(), PAPER_PX, 2.0)


def _focal_loss(network: nn.Module, images: Tensor, pixels: Tensor, visible: Tensor) -> Tensor:
    """The focal loss for heat maps (exponents 2 and 4), on visible markers only."""
    logits = network(images).contiguous()[visible > 0]
    wanted = paper_maps(pixels[visible > 0])
    heat = torch.sigmoid(logits)
    hit = (1 - heat) ** 2 * functional.logsigmoid(logits)
    miss = (1 - wanted) ** 4 * heat**2 * functional.logsigmoid(-logits)
    return -torch.where(wanted > 0.999, hit, miss).sum() / max(len(logits), 1)


DETECTION = Task(
    "finder",
    lambda _: networks.detection_network(1),
    (1, DETECTION_PX, DETECTION_PX),
    16,
    _draw_detection,
    detection_loss,
)
KEYPOINTS = Task("namer", networks.keypoint_network, (1, KEYPOINT_PX, KEYPOINT_PX), 16, _draw_keypoints, _keypoint_loss)
REFINER = Task("refiner", lambda _: networks.Refiner(), (3, PATCH_PX, PATCH_PX), 128, _draw_refiner, _refiner_loss)


def paper_task(encoder: Path | None = None, rate: float | None = None, batch_size: int | None = None) -> Task[Examples]:
    """Build the paper's task. A setting that is left out is as published."""

    def network(markers: int) -> nn.Module:
        made = networks.paper_network(markers)
        if encoder:
            load_encoder(made.stages, encoder)
        return made

    def most_steps(examples: Examples) -> float:
        return _PAPER_EPOCHS * len(examples["frame"]) / size

    shape = (3, PAPER_PX, PAPER_PX)
    size = batch_size or 16
    return Task("paper", network, shape, size, _draw_paper, _focal_loss, Steady(rate or 1e-4), most_steps)
