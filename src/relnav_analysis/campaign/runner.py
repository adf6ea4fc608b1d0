"""Spreading a campaign's seeds over Dask's workers, and keeping each result as it comes."""

import hashlib
import logging
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import dask
import numpy as np
from dask.system import cpu_count
from distributed import Client, LocalCluster, as_completed

from relnav_analysis.campaign.bank import BUNDLED, Bank, read_bank
from relnav_analysis.campaign.plan import FORMAT_VERSION, Plan
from relnav_analysis.campaign.results import Results, write_results
from relnav_analysis.campaign.trial import Outcome, run_seed
from relnav_analysis.progress import bars
from relnav_io.errors import InputError, first_line
from relnav_io.files import check_version, read_yaml, replacing, write_yaml
from relnav_io.outputs import hold

_RETRIES = 1
_LOCAL_WORKERS = {
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**29,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
}
"""By default Dask has freed memory returned at once, and a worker then spends a sixth of its time on page faults."""
_log = logging.getLogger("relnav")


def _claim(out: Path, plan: Plan, bank: Bank | None) -> None:
    """A folder takes more runs only of the very campaign that it was started with."""
    unread = {
        "runs",
        "first_seed",
        "comparisons",
        *(key for key in ("marker_noise", "faults") if not getattr(plan.file, key)),
    }
    digest = hashlib.sha256(plan.file.model_dump_json(exclude=unread).encode())
    for case in plan.cases:
        digest.update(
            case.target.markers_m.tobytes() + "".join(v.model_dump_json() for v in case.variants.values()).encode()
        )
    digest.update(bank["corners"].tobytes() if bank else b"")
    hold(out)
    path = out / "campaign.yaml"
    stored = read_yaml(path) if path.exists() else {}
    check_version(stored.get("format_version", 1), FORMAT_VERSION, path)
    if stored.get("fingerprint") != digest.hexdigest() and any(out.iterdir()):
        raise InputError(f"{out}: holds something other than this campaign of this release; choose another --out")
    write_yaml(
        path,
        {
            "format_version": FORMAT_VERSION,
            "fingerprint": digest.hexdigest(),
            "campaign": plan.file.model_dump(mode="json"),
        },
    )


def _save(path: Path, outcomes: list[Outcome]) -> None:
    named: dict[str, Any] = {f"{n}.{key}": value for n, one in enumerate(outcomes) for key, value in one.items()}
    with replacing(path) as scratch:
        np.savez_compressed(scratch, **named)


def _load(path: Path, cases: int) -> list[Outcome]:
    outcomes: list[Outcome] = [{} for _ in range(cases)]
    try:
        with np.load(path, allow_pickle=False) as stored:
            for name in stored:
                outcomes[int(name.partition(".")[0])][name.partition(".")[2]] = stored[name]
    except (ValueError, IndexError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: damaged ({first_line(error)}); delete it, and that seed is run again") from None
    return outcomes


@contextmanager
def _client(scheduler: str | None, workers: int) -> Iterator[Any]:
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_LOCAL_WORKERS))
        local = {
            "host": "127.0.0.1",
            "dashboard_address": "127.0.0.1:0",
            "scheduler_kwargs": {"dashboard": False},
            "silence_logs": logging.CRITICAL,
        }
        cluster = scheduler or stack.enter_context(
            LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=None, **local)
        )
        try:
            client = Client(cluster, timeout=20)
        except (OSError, ValueError) as error:
            raise InputError(f"--scheduler {scheduler}: {first_line(error)}") from None
        yield stack.enter_context(client)


def _check_controllers(plan: Plan) -> None:
    """Variants share their measurements, which two navigations that each steer the chaser could not."""
    controllers = {case.scenario.controller for case in plan.cases}
    if "external" in controllers or len(controllers) > 1:
        raise InputError(f"{plan.name}: controller: give every scenario `guidance`, or every one `none`")
    if "guidance" in controllers and len(plan.labels) > len(plan.cases):
        raise InputError(f"{plan.name}: variants: in closed loop, give each variant a scenario of its own")


def run_campaign(plan: Plan, out: Path, *, scheduler: str | None, workers: int | None) -> Results:
    _check_controllers(plan)
    bank = None
    for case in plan.cases:
        has_both = case.scenario.camera.enabled and case.scenario.lidar.enabled
        if plan.file.faults and not (plan.file.source == "pixels" and has_both):
            raise InputError(f"{plan.name}: faults: needs source: pixels, and scenarios with `camera` and `lidar`")
        if (source := plan.file.source) in ("fast", "markers") and not case.scenario.all_cameras:
            raise InputError(f"{plan.name}: source: {source} cannot start a track without a camera; set source: clouds")
        if source in ("fast", "clouds") and case.scenario.all_cameras:
            bank = read_bank(plan.folder / plan.file.errors if plan.file.errors else BUNDLED, case.target)
    _claim(out, plan, bank)
    paths = {
        seed: out / "seeds" / f"{seed}.npz"
        for seed in range(plan.file.first_seed, plan.file.first_seed + plan.file.runs)
    }
    if todo := [seed for seed, path in paths.items() if not path.exists()]:
        with _client(scheduler, min(workers or cpu_count(), len(todo))) as client, bars() as progress:
            task = progress.add_task(
                f"{len(plan.labels)} cases a seed, source: {plan.file.source}",
                total=len(paths),
                completed=len(paths) - len(todo),
            )
            # A task, not scattered data: what a lost worker held can then be made again.
            given = client.submit(lambda: plan, pure=False), client.submit(lambda: bank, pure=False)
            seeds = {
                client.submit(run_seed, given[0], seed, given[1], retries=_RETRIES, pure=False): seed for seed in todo
            }
            for future in as_completed(list(seeds)):
                seed = seeds.pop(future)
                try:
                    _save(paths[seed], future.result())
                except Exception as error:  # whatever the worker raised; the seed is counted as failed
                    _log.warning("seed %d failed, and will be tried again on a resume: %r", seed, error)
                future.release()
                progress.advance(task)
    done = {seed: _load(path, len(plan.labels)) for seed, path in paths.items() if path.exists()}
    if not done:
        raise InputError(
            f"{plan.name}: no seed could be run; workers need the same relnav, and the scenario's model and noise files"
        )
    return write_results(plan, done, failed=len(paths) - len(done), out=out)
