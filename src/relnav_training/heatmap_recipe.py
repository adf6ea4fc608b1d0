"""From labelled images to a model file."""

import ctypes
import sys
import threading
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path

import cv2
import numpy as np
import torch
from rich.progress import Progress

from relnav_geometry.target import Target
from relnav_io.files import replacing
from relnav_perception.detector import Detector
from relnav_perception.model import Card, read_card
from relnav_perception.settings import DetectorSettings
from relnav_training.dataset import Labelled
from relnav_training.evaluation import CHI_SQUARE_95, compare
from relnav_training.examples import Examples, fingerprint, prepare
from relnav_training.export import export
from relnav_training.fitting import Trainer
from relnav_training.tasks import FINDER, NAMER, REFINER, Task

_HELD_OUT = 200


def _plan(paper: Task | None, cores: int, *, fine_tuning: bool) -> Sequence[Sequence[tuple[Task, float]]]:
    """Lanes that run side by side. In each, tasks take turns, for their share of the time budget."""
    if paper:
        return [[(paper, 1.0)]]
    if fine_tuning:
        return [[(FINDER, 0.0), (NAMER, 1.0), (REFINER, 0.0)]]
    if cores > 1 and not torch.cuda.is_available():  # small networks gain more from two jobs than from two threads
        return [[(NAMER, 1.0)], [(FINDER, 0.25), (REFINER, 0.75)]]
    return [[(FINDER, 0.12), (NAMER, 0.5), (REFINER, 0.38)]]


def _keep_freed_memory() -> None:
    """glibc hands each large tensor back to the system, and a step then spends a third of its time in page faults."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for option, value in ((-3, 1 << 30), (-1, 1 << 30), (-8, 1)):  # M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, M_ARENA_MAX
            libc.mallopt(option, value)


def _fit(
    lanes: Sequence[Sequence[tuple[Trainer, float]]], examples: Examples, threads: int, progress: Progress
) -> None:
    stop = threading.Event()

    def follow(lane: Sequence[tuple[Trainer, float]]) -> None:
        torch.set_num_threads(threads)
        for trainer, budget_s in lane:
            name = trainer.task.name
            bar = progress.add_task(name, total=1)

            def show(done: float, loss: float, bar: int = bar, name: str = name) -> None:
                progress.update(bar, completed=done, description=f"{name}, loss {loss:.2f}")  # type: ignore[arg-type]

            trainer.fit(examples, budget_s, stop, show)
            progress.update(bar, completed=1)

    with ThreadPoolExecutor(len(lanes)) as pool:
        running = [pool.submit(follow, lane) for lane in lanes]
        try:
            for finished in wait(running, return_when=FIRST_EXCEPTION).done:
                finished.result()
        finally:
            stop.set()


def _variance_scale(target: Target, model: Path, held_out: Sequence[Labelled]) -> float:
    detector, squared = Detector(target, DetectorSettings(model=str(model))), [np.empty(0)]
    for labelled in held_out:
        image, pixels, visible = labelled.read(target)
        squared.append(compare(detector.detect(image, labelled.camera), pixels, visible).squared_sigmas)
    known = np.concatenate(squared)
    known = known[np.isfinite(known)]
    return float(np.quantile(known, 0.95) / CHI_SQUARE_95) if len(known) >= 50 else 1.0


def train(
    target: Target,
    images: Sequence[Labelled],
    out: Path,
    *,
    paper: Task | None,
    budget_s: float,
    cores: int,
    seed: int,
    progress: Progress,
    start: Path | None = None,
) -> Card:
    """Train our three networks, or the paper's one if its task is given.

    It goes on from the checkpoints beside `out`. A model already at `out` is replaced only on success.
    With a model to `start` from, only its namer is trained further: that alone knows the target's layout.
    """
    earlier = read_card(start, DetectorSettings()) if start else Card(target="", markers_m={})
    _keep_freed_memory()
    cv2.setNumThreads(1)
    spare = min(_HELD_OUT, len(images) // 10)
    held_out, training_set = images[:spare], images[spare:]
    work = out.with_suffix(".training") / fingerprint(target, images)
    lanes = [
        [
            (Trainer(task, len(target.markers_m), work / f"{task.name}-{seed}.pt", seed), share * budget_s)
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
    _fit(lanes, examples, max(cores // len(lanes), 1), progress)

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
        export(trainers, card, scratch)
    return card
