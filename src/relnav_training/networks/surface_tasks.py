"""The batches and the losses of the detection and correspondence networks, which learn from the studio."""

from collections import deque
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from relnav_io.arrays import Array
from relnav_perception.camera.model import Anchors
from relnav_perception.camera.windows import DETECTION_PX, SURFACE_PX, contrast
from relnav_training.networks import architectures as networks
from relnav_training.networks.tasks import Task, detection_loss
from relnav_training.studio.shots import Shots

_BATCH = 24
_FRESH = 8
"""With a frozen encoder only this many of a batch are rendered and encoded. The rest come from the replay buffer."""
_KEPT = 1200
"""The replay buffer's length, which is 150 steps' worth of fresh examples."""
_SOFTNESS = 0.3
"""The sigma, in anchor spacings, with which a point between anchors is shared among them."""


def _draw_detection(shots: Shots, size: int, rng: np.random.Generator) -> tuple[Array, ...]:
    drawn = shots.draw(size, rng)
    covers = np.array([shot.labels.cover for shot in drawn])[:, None]
    return contrast(np.array([shot.image for shot in drawn])), np.minimum(2 * covers, 1)


def _draw_correspondences(shots: Shots, size: int, rng: np.random.Generator) -> tuple[Array, ...]:
    drawn = shots.draw(size, rng)
    labels = (np.array([getattr(shot.labels, name) for shot in drawn]) for name in ("cover", "points_m", "hinge"))
    return contrast(np.array([shot.image for shot in drawn])), *labels


class _Replay:
    """The frozen encoder costs more than all the rest. So what it gives is kept, and a batch is mostly drawn again."""

    def __init__(self) -> None:
        self._kept: deque[tuple[Tensor, ...]] = deque(maxlen=_KEPT)
        self._rng = np.random.default_rng(0)

    def batch(self, fresh: Sequence[Tensor]) -> list[Tensor]:
        rows = list(zip(*fresh, strict=True))
        again: list[int] = self._rng.integers(len(self._kept), size=_BATCH - len(rows)).tolist() if self._kept else []
        chosen = rows + [self._kept[n] for n in again]
        self._kept.extend(rows)
        return [torch.stack(column) for column in zip(*chosen, strict=True)]


def _correspondence_loss(
    anchors: Anchors, replay: _Replay | None, network: networks.CorrespondenceNetwork, images: Tensor, *labels: Tensor
) -> Tensor:
    """Sum the cross-entropies of the cover and of the anchor, and the errors of the two nearest anchors' points.

    That is the loss of EPOS (Hodan et al.). The head runs only where there is a label.
    """
    batch = [*(maps.permute(0, 2, 3, 1) for maps in network.encoded(images)), *labels]
    first, second, cover, points_m, hinge = replay.batch(batch) if replay else batch
    features = network.decoded(first.permute(0, 3, 1, 2), second.permute(0, 3, 1, 2)).permute(0, 2, 3, 1).float()
    weight = network.head.weight.flatten(1)
    bias = network.head.get_parameter("bias")
    count = len(anchors.hinge)
    is_seen = torch.isfinite(points_m[..., 0])
    with torch.autocast(images.device.type, enabled=False):
        cover_loss = functional.binary_cross_entropy_with_logits(features @ weight[0] + bias[0], cover)
        logits, offsets = torch.split(functional.linear(features[is_seen], weight[1:], bias[1:]), [count, 3 * count], 1)
        places = images.new_tensor(anchors.points_m) / anchors.spacing_m
        points = points_m[is_seen] / anchors.spacing_m
        apart = torch.cdist(points, places) + 100 * (hinge[is_seen, None] != hinge.new_tensor(anchors.hinge))
        shares = torch.softmax(-0.5 * (apart / _SOFTNESS) ** 2, 1)
        anchor_loss = -(shares * functional.log_softmax(logits, 1)).sum()
        share, nearest = shares.topk(2, 1)
        placed = offsets.reshape(-1, count, 3).gather(1, nearest[..., None].expand(-1, -1, 3)) + places[nearest]
        offset_loss: torch.Tensor = (share * ((placed - points[:, None]).square().sum(2) + 0.01).sqrt()).sum()
        return 3 * cover_loss + (anchor_loss + 2 * offset_loss) / max(len(points), 1)


DETECTION = Task(
    "finder",
    lambda _: networks.detection_network(2),
    (2, DETECTION_PX, DETECTION_PX),
    16,
    _draw_detection,
    detection_loss,
)


def correspondence_task(anchors: Anchors, network: networks.CorrespondenceNetwork) -> Task[Shots]:
    is_frozen = not any(weight.requires_grad for weight in network.encoder.parameters())
    loss = partial(_correspondence_loss, anchors, _Replay() if is_frozen else None)
    return Task(
        "namer",
        lambda _: network,
        (2, SURFACE_PX, SURFACE_PX),
        _FRESH if is_frozen else _BATCH,
        _draw_correspondences,
        loss,
    )
