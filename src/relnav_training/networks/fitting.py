"""Train one network for a set time, with checkpoints."""

import ctypes
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any, Generic

import cv2
import numpy as np
import torch
from rich.progress import Progress, TaskID

from relnav_io.errors import InputError, first_line
from relnav_io.files import check_version, replacing
from relnav_training.networks.tasks import Source, Task
from relnav_training.networks.warm_start import load_model

FORMAT_VERSION = 1
_CHECKPOINT_S = 30.0
"""A training that is killed loses at most this long."""
_FINE_TUNING_RATE = 0.25
"""A finished model is trained at this share of the learning rate, so that it keeps what it knows."""


def prepare_process(cores: int) -> None:
    """glibc hands each large tensor back to the system, and a step then spends a third of its time in page faults."""
    cv2.setNumThreads(1)
    torch.set_num_threads(cores)
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for option, value in ((-3, 1 << 30), (-1, 1 << 30), (-8, 1)):  # M_MMAP_THRESHOLD, M_TRIM_THRESHOLD, M_ARENA_MAX
            libc.mallopt(option, value)


def _precision(device: torch.device) -> torch.dtype:
    """Choose bfloat16 where the hardware has it. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported() else torch.float32
    cpu = Path("/proc/cpuinfo")
    return torch.bfloat16 if cpu.exists() and "_bf16" in cpu.read_text() else torch.float32


class Trainer(Generic[Source]):
    """A network, its optimisers, and how long it has trained."""

    def __init__(self, task: Task[Source], markers: int, checkpoint: Path, seed: int) -> None:
        torch.manual_seed(seed)
        self.task = task
        self._checkpoint = checkpoint
        self._seed = seed
        self._device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        self._dtype = _precision(self._device)
        self.network = task.network(markers).to(self._device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.steps = 0
        self.seconds = 0.0
        self._rate_share = 1.0
        self._optimisers = task.schedule.optimisers(self.network, self._dtype)
        if checkpoint.exists():
            self._resume()

    def start_from(self, model: Path, examples: Source) -> None:
        """Take a finished model's weights, unless this run resumes. They are then moved at a gentler rate."""
        self._rate_share = _FINE_TUNING_RATE
        if not self.steps:
            inputs = self.task.draw(examples, 4 * self.task.batch_size, np.random.default_rng(self._seed))[0]
            load_model(self.network, self.task.name, model, torch.from_numpy(inputs))

    def _resume(self) -> None:
        try:
            saved = torch.load(self._checkpoint, self._device, weights_only=True)
            check_version(saved.get("format_version", 1), FORMAT_VERSION, self._checkpoint)
            self.network.load_state_dict(saved["network"])
            for optimiser, state in zip(self._optimisers, saved["optimisers"], strict=True):
                optimiser.load_state_dict(state)
            self.steps, self.seconds = int(saved["steps"]), float(saved["seconds"])
        except InputError:
            raise
        except Exception as error:  # torch raises many kinds for a damaged file
            raise InputError(f"{self._checkpoint}: unreadable checkpoint ({first_line(error)}); delete it") from None

    def _save(self) -> None:
        state = {"format_version": FORMAT_VERSION, "steps": self.steps, "seconds": self.seconds}
        with replacing(self._checkpoint) as scratch:
            optimisers = [optimiser.state_dict() for optimiser in self._optimisers]
            torch.save({**state, "network": self.network.state_dict(), "optimisers": optimisers}, scratch)

    def _step(self, examples: Source, done: float) -> float:
        rng = np.random.default_rng([self._seed, self.steps])
        batch = [torch.from_numpy(a).to(self._device) for a in self.task.draw(examples, self.task.batch_size, rng)]
        images = batch[0].contiguous(memory_format=torch.channels_last)
        with torch.autocast(self._device.type, self._dtype, enabled=self._dtype != torch.float32):
            loss = self.task.loss(self.network, images, *batch[1:])
        if not torch.isfinite(loss):
            raise InputError(f"{self._checkpoint}: the loss is not finite; check the labels. The checkpoint is intact")
        loss.backward()  # type: ignore[no-untyped-call]
        share = self._rate_share * self.task.schedule.share(self.steps, done)
        for optimiser in self._optimisers:
            optimiser.param_groups[0]["lr"] = optimiser.defaults["lr"] * share
            optimiser.step()
            optimiser.zero_grad()
        self.steps += 1
        return loss.item()

    def fit(
        self, examples: Source, budget_s: float, stop: threading.Event, show: Callable[[float, float], None]
    ) -> None:
        """Train until the budget, counted over all resumed runs, is spent. `show` gets the share done and the loss."""
        last_step = self.task.most_steps(examples)
        saved_at = self.seconds
        smoothed = None
        while budget_s and (done := max(self.seconds / budget_s, self.steps / last_step)) < 1 and not stop.is_set():
            started = time.monotonic()
            loss = self._step(examples, done)
            self.seconds += time.monotonic() - started
            smoothed = loss if smoothed is None else smoothed + 0.03 * (loss - smoothed)
            show(done, smoothed)
            if self.seconds - saved_at > _CHECKPOINT_S:
                self._save()
                saved_at = self.seconds
        self._save()


def fit_lanes(lanes: Sequence[Sequence[tuple[Trainer[Any], Any, float]]], threads: int, progress: Progress) -> None:
    """Lanes run side by side. In each, trainers take turns, each with its examples and for its seconds."""
    stop = threading.Event()

    def follow(lane: Sequence[tuple[Trainer[Any], Any, float]]) -> None:
        torch.set_num_threads(threads)
        for trainer, examples, budget_s in lane:
            name = trainer.task.name
            bar = progress.add_task(name, total=1)

            def show(done: float, loss: float, bar: TaskID = bar, name: str = name) -> None:
                progress.update(bar, completed=done, description=f"{name}, loss {loss:.2f}")

            trainer.fit(examples, budget_s, stop, show)
            progress.update(bar, completed=1)

    with ThreadPoolExecutor(len(lanes)) as pool:
        running = [pool.submit(follow, lane) for lane in lanes]
        try:
            for finished in wait(running, return_when=FIRST_EXCEPTION).done:
                finished.result()
        finally:
            stop.set()
