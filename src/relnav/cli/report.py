"""`relnav report` for a run folder, a bag, or two runs side by side."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from relnav._inputs import scenario_for_bag
from relnav._scenario import Scenario, dumped, target_of
from relnav.cli.options import exit_unless_met
from relnav_analysis.comparison import distinct_names
from relnav_analysis.report.run import finish, write_comparison, write_report
from relnav_analysis.review.record import for_the_terminal
from relnav_analysis.review.requirements import Requirement, read_requirements
from relnav_analysis.run_folder import RunWriter, claim, read_run
from relnav_analysis.tabulator import TABULATED, Tabulator
from relnav_io.errors import InputError
from relnav_io.outputs import check_replaceable
from relnav_ros import topics
from relnav_ros.bags.reader import Bag
from relnav_ros.topics import Topic


def _tabulated_topics(bag: Bag, scenario: Scenario) -> dict[str, Topic]:
    """Find them in any namespace."""
    stated = topics.stated_names(scenario)
    endings = {topic: "/" + stated.get(topic, topic.name).lstrip("/") for topic in topics.for_all(scenario, *TABULATED)}
    found = {name: topic for name in bag.topics for topic, ending in endings.items() if f"/{name}".endswith(ending)}
    if topics.STATUS not in found.values():
        raise InputError(
            f"{bag.path}: holds no {topics.STATUS.name}; `relnav process` makes estimates from its sensor data"
        )
    return found


@contextmanager
def as_run_folder(path: Path) -> Iterator[Path]:
    """`path` itself if it is a run folder; for a bag, a scratch one made from the estimates in it."""
    if (path / "estimate.csv").is_file():
        yield path
        return
    bag = Bag(path)
    scenario = scenario_for_bag(bag, None, {})
    wanted = _tabulated_topics(bag, scenario)
    target = target_of(scenario)
    with tempfile.TemporaryDirectory(prefix="relnav-") as scratch:
        folder = Path(scratch) / path.resolve().name
        claim(folder, dumped(scenario), overwrite=False)
        with RunWriter(folder, target) as writer:
            tables = Tabulator(writer, target, scenario.camera, scenario.cameras)
            for name, _, data in bag.messages(wanted):
                tables.add(wanted[name].role, data, wanted[name].sensor)
        yield folder


def compare(paths: Sequence[Path], page: Path, requirements: Sequence[Requirement] | None = None) -> str:
    """Write the page of two runs, and return the text for the terminal."""
    with ExitStack() as stack:
        runs = [read_run(stack.enter_context(as_run_folder(path))) for path in paths]
        return write_comparison(runs, distinct_names(paths), page, requirements)


def _given_requirements(path: Path) -> Sequence[Requirement]:
    if not (requirements := read_requirements(path)):
        raise InputError(f"{path}: requirements: is missing; give a list of them under that key")
    return requirements


def write_reports(first: Path, second: Path | None, out: Path | None, limits: Path | None, *, strict: bool) -> None:
    """`limits` is a file with requirements. A run folder that is reported on in place gets its summary again too."""
    requirements = _given_requirements(limits) if limits else None
    page = out or (first if first.is_dir() else first.parent) / ("comparison.html" if second else "report.html")
    is_in_place = not (second or out) and (first / "estimate.csv").exists()
    if not is_in_place:
        check_replaceable(page, "a report", b"<title>relnav report</title>")
    if second:
        if strict:
            raise InputError("--strict: judges one run; give each run a command of its own")
        print(f"{compare([first, second], page, requirements)}\nReport: {page}")
        return
    if is_in_place:
        summary = finish(first, requirements=requirements)
    else:
        with as_run_folder(first) as folder:
            summary = write_report(read_run(folder), page, requirements)
    print(f"{for_the_terminal(summary)}\nReport: {page}")
    if strict:
        if not summary["requirements"]:
            raise InputError(f"--strict: {first} has no requirements, so nothing could fail; add --requirements FILE")
        exit_unless_met(summary["requirements"])
