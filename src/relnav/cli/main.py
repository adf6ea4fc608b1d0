"""The command line. Each command imports what it needs when it runs, so that `--help` answers at once."""

import atexit
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from relnav import __version__
from relnav.cli import export, training, view
from relnav.cli.options import (
    Changes,
    OutFile,
    OutFolder,
    Overwrite,
    ScenarioOption,
    Strict,
    changes_of,
    exit_unless_met,
)
from relnav_io.errors import InputError
from relnav_io.outputs import check_replaceable, print_any_name

if TYPE_CHECKING:
    from relnav.graph.description import NodeSpec

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
Scenario = Annotated[str, typer.Argument(help="A scenario file, or a bundled name such as demo, eclipse or field.")]
Input = Annotated[
    Path, typer.Argument(metavar="INPUT", help="A bag, a folder of images or clouds, a video, or a detections CSV.")
]
Speed = Annotated[str, typer.Option(metavar="X|max", help="Times real time. No frame is dropped at any speed.")]
Record = Annotated[str, typer.Option(metavar="all|estimates|none", help="What goes into the bag.")]


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Relative navigation to a tumbling satellite, from a camera and a LiDAR."""
    if version:
        print(f"relnav {__version__}")


def _finish(out: Path) -> None:
    from relnav_analysis.report.run import finish
    from relnav_analysis.review.record import for_the_terminal

    if (out / "estimate.csv").exists():
        print(f"{for_the_terminal(finish(out))}\nReport: {out / 'report.html'}")


def _run_graph(describe: Callable[[], "list[NodeSpec]"], out: Path, listen: str | None) -> None:
    """Given an address to listen on, the live view runs beside it."""
    from relnav.graph.middleware import network_notice, require_ros
    from relnav.graph.supervisor import NodeDied, own_domain, supervise
    from relnav_analysis.view.address import usable_address

    require_ros()
    address = None if listen is None else usable_address(listen)
    with own_domain() as domain:
        nodes = describe()
        print(f"Starting the graph on ROS_DOMAIN_ID={domain}.", file=sys.stderr)
        if notice := network_notice():
            print(f"relnav: {notice}", file=sys.stderr)
        try:
            with view.beside(domain, address):
                stopped_by = supervise(nodes, domain)
        except NodeDied as error:
            if not (out / "summary.json").exists():
                with suppress(OSError):  # a full disk, which the recorder has named
                    _finish(out)
            sys.exit(f"relnav: {error}")
    if stopped_by:
        sys.exit(128 + stopped_by)


@app.command()
def run(
    out: OutFolder,
    scenario: Scenario = "eclipse",
    duration: Annotated[float | None, typer.Option(metavar="S", help="Simulated seconds.")] = None,
    speed: Speed = "1",
    seed: Annotated[int | None, typer.Option(metavar="N", help="Of the noise.")] = None,
    record: Record = "all",
    changes: Changes = None,
    overwrite: Overwrite = False,
    shown: view.View = False,
    listen: view.Listen = view.PORT,
) -> None:
    """Run the graph on a simulated scenario, a process a node."""
    from relnav.graph.description import simulation

    given = changes_of(changes, duration_s=duration, seed=seed)
    _run_graph(
        lambda: simulation(scenario, given, out, speed=speed, record=record, overwrite=overwrite),
        out,
        listen if shown else None,
    )


@app.command()
def replay(
    bag: Path,
    out: OutFolder,
    scenario: ScenarioOption = None,
    speed: Speed = "1",
    record: Record = "estimates",
    changes: Changes = None,
    overwrite: Overwrite = False,
    shown: view.View = False,
    listen: view.Listen = view.PORT,
) -> None:
    """Feed a bag's sensor topics to the live nodes."""
    from relnav.graph import description

    _run_graph(
        lambda: description.replay(
            bag, scenario, changes_of(changes), out, speed=speed, record=record, overwrite=overwrite
        ),
        out,
        listen if shown else None,
    )


def _open(path: Path, scenario: str | None, changes: Changes) -> tuple[Any, Any, Any]:
    """A bag's Recording or a CSV file's Detections, with its scenario and target."""
    from relnav._inputs import checked_target, is_csv, open_recording, scenario_for_csv
    from relnav_perception.camera.detections import Detections

    if not is_csv(path):
        settings, recording = open_recording(path, scenario, changes_of(changes))
        return recording, settings, checked_target(settings, scenario or path)
    settings = scenario_for_csv(path, scenario, changes_of(changes))
    target = checked_target(settings, scenario or path, detected=False)
    return Detections(path, target, settings.camera), settings, target


@app.command()
def process(
    path: Input,
    out: OutFolder,
    scenario: ScenarioOption = None,
    smooth: Annotated[
        bool, typer.Option("--smooth", help="Also write smoothed.csv, which uses later data too.")
    ] = False,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A truth.csv or a TUM trajectory, for the report.")
    ] = None,
    changes: Changes = None,
    overwrite: Overwrite = False,
) -> None:
    """Navigate offline, with no ROS."""
    from relnav._inputs import is_csv
    from relnav._start import start_folder
    from relnav.cli import offline
    from relnav_analysis.run_folder import RunWriter
    from relnav_analysis.truth import read_truth

    known = read_truth(truth) if truth else None
    source, settings, target = _open(path, scenario, [*(changes or []), "topics.truth=none"] if truth else changes)
    inputs = [path if is_csv(path) else source.bag.path, *(Path(given) for given in (truth, scenario) if given)]
    start_folder(out, settings, target, overwrite=overwrite, keep=inputs, detected=not is_csv(path))
    try:
        with RunWriter(out, target, batched=True) as writer:
            offline.process(source, settings, target, writer, smoothing=smooth, truth=known)
    finally:
        _finish(out)


@app.command()
def pose(path: Input, out: OutFile, scenario: ScenarioOption = None, changes: Changes = None) -> None:
    """Write one pose a frame, in camera_optical, with no filter."""
    from relnav._inputs import is_csv
    from relnav.cli.pose import write_bag_poses, write_poses

    if out.resolve() == path.resolve():
        raise InputError(f"{out}: is the input; choose another --out")
    check_replaceable(out, "a table of poses", b"t,x,y,z,qx,qy,qz,qw")
    source, settings, target = _open(
        path, scenario, [*(changes or []), "filter.use_image=false"]
    )  # following needs a filter
    (write_poses if is_csv(path) else write_bag_poses)(source, settings, target, out)


@app.command()
def truth(scenario: Scenario, out: OutFile, changes: Changes = None) -> None:
    """Write the true trajectory alone."""
    from relnav._inputs import checked_target, naming
    from relnav._scenario import load_scenario
    from relnav.cli.offline import write_truth

    check_replaceable(out, "a true trajectory", b"t,x,y,z,vx,vy,vz,qx,qy,qz,qw,wx,wy,wz\n")
    settings = load_scenario(scenario, changes_of(changes))
    target = checked_target(settings, scenario, detected=False)
    with naming(scenario):
        write_truth(settings, target, out)


@app.command()
def report(
    first: Annotated[Path, typer.Argument(metavar="DIR_OR_BAG", help="A run folder, or a bag that holds estimates.")],
    second: Annotated[Path | None, typer.Argument(metavar="[OTHER]", help="Another, to compare with.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="By default, beside the first.")] = None,
    requirements: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A scenario file whose requirements replace the run's own.")
    ] = None,
    strict: Strict = False,
) -> None:
    """Write a run's report again, or compare two runs."""
    from relnav.cli.report import write_reports

    write_reports(first, second, out, requirements, strict=strict)


@app.command()
def campaign(
    name: Annotated[
        str, typer.Argument(metavar="NAME_OR_FILE", help="A campaign file, or a bundled name such as paper.")
    ],
    out: OutFolder,
    runs: Annotated[int | None, typer.Option(min=1, metavar="N", help="Seeds for each case.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A Dask scheduler. By default, this machine.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Local processes. By default, one a core.")
    ] = None,
    changes: Changes = None,
    strict: Strict = False,
) -> None:
    """Run a Monte Carlo campaign. Run it again on the same folder to resume."""
    from relnav._campaign import load_plan
    from relnav_analysis.campaign.runner import run_campaign

    plan = load_plan(name, changes_of(changes, runs=runs))
    if strict and not any(case.scenario.requirements for case in plan.cases):
        raise InputError(f"--strict: no scenario of {name} has requirements, so nothing could fail")
    results = run_campaign(plan, out, scheduler=scheduler, workers=workers)
    print(results.text)
    if strict:
        exit_unless_met(results.checks)


@app.command()
def check(
    what: Annotated[
        str,
        typer.Argument(
            metavar="INPUT", help="What `process` takes; a scenario, target, mesh or calibration; or `live`."
        ),
    ],
    scenario: ScenarioOption = None,
    changes: Changes = None,
) -> None:
    """Say what an input holds, and what stands in the way of a pose."""
    from relnav.cli.check import examine

    findings = examine(what, scenario, changes_of(changes))
    print(findings)
    if findings.problems:
        raise InputError(findings.problems[0])


for _command in (export.export, view.view, *training.COMMANDS):
    app.command()(_command)


def _interrupt(*_: object) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # a second one must not cut the clean-up short
        signal.signal(number, lambda *_: None)
    raise KeyboardInterrupt


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(100_000)  # the default has the collector walk the libraries again and again while they load
    atexit.register(gc.freeze)  # and it would walk them several times more on the way out
    print_any_name()
    warnings = logging.StreamHandler()
    warnings.setFormatter(logging.Formatter("relnav: %(message)s"))
    logging.getLogger("relnav").addHandler(warnings)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _interrupt)
    try:
        app(prog_name="relnav")
    except InputError as error:
        print(f"relnav: {' '.join(str(error).splitlines())}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:
        sys.exit(f"relnav: {error}")
