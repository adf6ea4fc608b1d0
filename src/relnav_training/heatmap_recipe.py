"""From labelled images to a model with a heat map for each marker: the paper's, or ours, which needs no mesh."""

from collections.abc import Sequence
from pathlib import Path

import torch
from rich.progress import Progress

from relnav_geometry.target import Target
from relnav_io.files import replacing
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.model import Card, read_card
from relnav_perception.settings import DetectorSettings
from relnav_training.data.dataset import Labelled
from relnav_training.data.examples import Examples, fingerprint, prepare
from relnav_training.evaluation import compare
from relnav_training.networks.export import export, relabel
from relnav_training.networks.fitting import Trainer, fit_lanes, prepare_process
from relnav_training.networks.tasks import DETECTION, KEYPOINTS, REFINER, Task
from relnav_training.recipe import Order
from relnav_training.verdict import Verdict, judge, variance_scale

_HELD_OUT = 200
"""The most images that are kept back to scale the covariance. Their 2,000 or so corners fix a 95 % point."""


def _plan(
    paper: Task[Examples] | None, cores: int, *, fine_tuning: bool
) -> Sequence[Sequence[tuple[Task[Examples], float]]]:
    """Return the lanes that run side by side. In each, tasks take turns for their share of the time budget."""
    if paper:
        return [[(paper, 1.0)]]
    if fine_tuning:
        return [[(DETECTION, 0.0), (KEYPOINTS, 1.0), (REFINER, 0.0)]]
    if cores > 1 and not torch.cuda.is_available():  # small networks gain more from two jobs than from two threads
        return [[(KEYPOINTS, 1.0)], [(DETECTION, 0.25), (REFINER, 0.75)]]
    return [[(DETECTION, 0.12), (KEYPOINTS, 0.5), (REFINER, 0.38)]]


def _variance_scale(target: Target, model: Path, held_out: Sequence[Labelled]) -> float:
    detector = Detector(target, DetectorSettings(model=str(model)))
    frames = []
    for labelled in held_out:
        image, pixels, visible = labelled.read(target)
        frames.append(compare(detector.detect(image, labelled.camera), pixels, visible))
    return variance_scale(frames)


def train(order: Order, paper: Task[Examples] | None, progress: Progress) -> tuple[Card, Verdict | None]:
    """Train our three networks, or the paper's one if its task is given.

    It goes on from the checkpoints beside `out`. A model already at `out` is replaced only on success.
    With a model to `start` from, only its keypoint network is trained further, as that alone knows the target's layout.
    """
    target = order.target
    images = order.labelled
    out = order.out
    start = order.start
    cores = order.cores
    seed = order.seed
    earlier = read_card(start, DetectorSettings()) if start else Card(target="", markers_m={})
    prepare_process(cores)
    spare = min(_HELD_OUT, len(images) // 10)
    held_out = images[:spare]
    training_set = images[spare:]
    work = out.with_suffix(".training") / fingerprint(target, images)
    lanes = [
        [
            (Trainer(task, len(target.markers_m), work / f"{task.name}-{seed}.pt", seed), share * order.budget_s)
            for task, share in lane
        ]
        for lane in _plan(paper, cores, fine_tuning=start is not None)
    ]
    reading = progress.add_task("reading images", total=len(training_set))
    examples = prepare(target, training_set, work, cores, lambda: progress.advance(reading))
    progress.update(reading, completed=len(training_set))
    trainers = [trainer for lane in lanes for trainer, _ in lane]
    if start:
        for trainer in trainers:
            trainer.start_from(start, examples)
    work_lanes = [[(trainer, examples, seconds) for trainer, seconds in lane] for lane in lanes]
    fit_lanes(work_lanes, max(cores // len(lanes), 1), progress)

    named = {trainer.task.name: trainer for trainer in trainers}
    card = Card(
        target=target.name,
        markers_m=dict(zip(target.marker_names, target.markers_m.tolist(), strict=True)),
        recipe="paper" if paper else "relnav",
        trained_s={name: round(trainer.seconds + earlier.trained_s.get(name, 0)) for name, trainer in named.items()},
        steps={name: trainer.steps + earlier.steps.get(name, 0) for name, trainer in named.items()},
    )
    with replacing(out) as scratch:
        export(trainers, card, scratch)
        card = card.model_copy(update={"variance_scale": _variance_scale(target, scratch, held_out)})
        relabel(scratch, card)
    return card, judge(target, out, order.camera, order.range_m, order.budget_s, progress) if target.mesh else None
