"""`relnav export`."""

import logging
import math
from pathlib import Path
from typing import Annotated, Literal

import typer

from relnav import __version__
from relnav_io.errors import InputError
from relnav_io.outputs import check_replaceable

_SIGNATURE = "Written by relnav"
_NO_ODOMETRY = "the run has no chaser/odometry, so the chaser's orbit is the scenario's, flown with no thrust or drag"
_NO_COVARIANCE = "there is no covariance, because that of the chaser's orbit is unknown; give it with --chaser-sigma"


def export(
    path: Annotated[Path, typer.Argument(metavar="DIR_OR_BAG", help="A run folder, or a bag that holds estimates.")],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="By default, the run's own folder.")] = None,
    object_id: Annotated[
        str, typer.Option(metavar="ID", help="The target's international designator, such as 2002-009A.")
    ] = "UNKNOWN",
    frame: Annotated[
        Literal["EME2000", "GCRF", "TEME"] | None,
        typer.Option(help="The frame that the chaser's orbit is in. By default EME2000, or TEME with orbit.tle."),
    ] = None,
    chaser_sigma: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="M M_S", help="Of the chaser's position and velocity on each axis, if not as stated."),
    ] = None,
    aem_version: Annotated[Literal["2.0", "1.0"], typer.Option(help="1.0 is for older readers.")] = "2.0",
) -> None:
    """Write the target's orbit as a CCSDS OEM, and its attitude as an AEM."""
    from relnav.cli.report import as_run_folder
    from relnav_analysis.export.ccsds import attitude_message, orbit_message
    from relnav_analysis.export.ephemeris import ephemeris
    from relnav_analysis.run_folder import AEM, OEM, read_run
    from relnav_io.files import write_text

    if chaser_sigma and not all(0 <= sigma < math.inf for sigma in chaser_sigma):
        raise InputError("--chaser-sigma: give two numbers of at least 0, in m and m/s, such as 10 0.01")
    folder = out or (path if path.is_dir() else path.parent)
    if folder.is_file():
        raise InputError(f"{folder}: is a file; --out names a folder")
    for name in (OEM, AEM):
        check_replaceable(folder / name, "an ephemeris", _SIGNATURE.encode())
    with as_run_folder(path) as source:
        found = ephemeris(read_run(source), frame, chaser_sigma)
    notes = [] if found.has_odometry else [_NO_ODOMETRY]
    if found.covariances is None:
        notes.append(_NO_COVARIANCE)
    signature = f"{_SIGNATURE} {__version__}."
    write_text(folder / OEM, orbit_message(found, object_id, [signature, *(f"Note: {note}." for note in notes)]))
    write_text(folder / AEM, attitude_message(found, object_id, [signature], aem_version))
    for note in notes:
        logging.getLogger("relnav").warning("%s", note)
    span = f"{found.epochs[0]:%Y-%m-%d %H:%M:%S} to {found.epochs[-1]:%Y-%m-%d %H:%M:%S} UTC"
    print(f"{len(found.epochs)} states in {found.frame}, from {span}\nOrbit: {folder / OEM}\nAttitude: {folder / AEM}")
