"""`relnav report` for a bag, or for two runs side by side."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from relnav._inputs import scenario_for_bag
from relnav._scenario import Scenario, dumped, target_of
from relnav_analysis.comparison import distinct_names
from relnav_analysis.metrics import headline
from relnav_analysis.report.run import write_comparison, write_report
from relnav_analysis.run_folder import RunWriter, claim, read_run
from relnav_analysis.tabulator import TABULATED, Tabulator
from relnav_io.errors import InputError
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


def report_on(paths: Sequence[Path], page: Path) -> str:
    """Write the page of one run or of two, and return the text for the terminal."""
    with ExitStack() as stack:
        runs = [read_run(stack.enter_context(as_run_folder(path))) for path in paths]
        if len(runs) == 1:
            return headline(write_report(runs[0], page))
        return write_comparison(runs, distinct_names(paths), page)
