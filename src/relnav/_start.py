"""Starting a run folder."""

from collections.abc import Iterable
from pathlib import Path

from relnav import __version__
from relnav._scenario import Scenario, dumped
from relnav_analysis.review.provenance import write_provenance
from relnav_analysis.run_folder import claim
from relnav_geometry.target import Target


def start_folder(
    out: Path, scenario: Scenario, target: Target, *, overwrite: bool, keep: Iterable[Path], detected: bool = True
) -> None:
    """Claim it, and note the settings and the files that the run starts with. `keep` are the run's inputs."""
    claim(out, dumped(scenario), overwrite=overwrite, keep=keep)
    write_provenance(out, __version__, scenario, target, detected=detected)
