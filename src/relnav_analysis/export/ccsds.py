"""An ephemeris as an OEM of CCSDS 502.0-B-3 and an AEM of CCSDS 504.0-B-2, in their keyword = value notation."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime, timezone

import numpy as np

from relnav_analysis.export.ephemeris import Ephemeris
from relnav_io.arrays import Array

_BODY = "SC_BODY_1"
_LONGEST_NAME = 200
"""A line has at most 254 characters."""


def _epoch(moment: datetime) -> str:
    return f"{moment.astimezone(timezone.utc):%Y-%m-%dT%H:%M:%S.%f}"


def _plain(name: str) -> str:
    """A value is one line of printable ASCII, and brackets would be read as its unit."""
    unaccented = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    return re.sub(r"[^ -~]|[][=]", "_", " ".join(unaccented.split()))[:_LONGEST_NAME] or "UNKNOWN"


def _header(kind: str, version: str, comments: Iterable[str]) -> Iterator[str]:
    yield f"CCSDS_{kind}_VERS = {version}"
    yield from (f"COMMENT {comment}" for comment in comments)
    yield f"CREATION_DATE = {_epoch(datetime.now(timezone.utc))}"
    yield "ORIGINATOR = relnav"


def _metadata(
    ephemeris: Ephemeris, rows: slice, object_id: str, frames: Mapping[str, str], contents: Mapping[str, str]
) -> Iterator[str]:
    """The standards fix the order of the keywords."""
    epochs = ephemeris.epochs[rows]
    values = {"OBJECT_NAME": _plain(ephemeris.name), "OBJECT_ID": _plain(object_id), "CENTER_NAME": "EARTH", **frames}
    values |= {"TIME_SYSTEM": "UTC", "START_TIME": _epoch(epochs[0]), "STOP_TIME": _epoch(epochs[-1]), **contents}
    yield from ("", "META_START", *(f"{key} = {value}" for key, value in values.items()), "META_STOP", "")


def _data_lines(epochs: Iterable[datetime], table: Array) -> Iterator[str]:
    """Nine decimals are a micrometre of a position, and 2e-9 rad of an attitude."""
    for epoch, row in zip(epochs, table.tolist(), strict=True):
        yield " ".join([_epoch(epoch), *(f"{value:.9f}" for value in row)])


def _covariance_lines(epochs: Iterable[datetime], covariances_km2: Array) -> Iterator[str]:
    yield from ("", "COVARIANCE_START")
    for epoch, matrix in zip(epochs, covariances_km2.tolist(), strict=True):
        yield f"EPOCH = {_epoch(epoch)}"
        yield from (" ".join(f"{value:.12e}" for value in row[: k + 1]) for k, row in enumerate(matrix))
    yield "COVARIANCE_STOP"


def orbit_message(ephemeris: Ephemeris, object_id: str, comments: Iterable[str]) -> str:
    lines = list(_header("OEM", "3.0", [*comments, "The states are those of the centre of mass."]))
    frames = {"REF_FRAME": ephemeris.frame}
    if ephemeris.frame_epoch:
        frames["REF_FRAME_EPOCH"] = _epoch(ephemeris.frame_epoch)
    for rows in ephemeris.segments:
        lines += _metadata(ephemeris, rows, object_id, frames, {})
        lines += _data_lines(ephemeris.epochs[rows], ephemeris.states[rows] / 1e3)
        if ephemeris.covariances is not None:
            lines += _covariance_lines(ephemeris.epochs[rows], ephemeris.covariances[rows] / 1e6)
    return "\n".join(lines) + "\n"


def attitude_message(ephemeris: Ephemeris, object_id: str, comments: Iterable[str], version: str) -> str:
    """Its quaternion from frame A to B turns A's axes into B's, with the scalar last. That is our q_inertial_target.

    Version 1.0 is for the readers that know no other, and is written without the rates.
    """
    comments = [*comments, f"{_BODY} is the frame of the target's mesh and markers."]
    if ephemeris.frame_epoch:  # an AEM has no keyword for it
        comments.append(f"{ephemeris.frame} is of the epoch {_epoch(ephemeris.frame_epoch)}.")
    lines = list(_header("AEM", version, comments))
    frames = {"REF_FRAME_A": ephemeris.frame, "REF_FRAME_B": _BODY}
    if version == "1.0":
        frames["ATTITUDE_DIR"] = "A2B"
        contents = {"ATTITUDE_TYPE": "QUATERNION", "QUATERNION_TYPE": "LAST"}
        table = ephemeris.q_inertial_target
    else:
        contents = {"ATTITUDE_TYPE": "QUATERNION/ANGVEL", "ANGVEL_FRAME": _BODY}
        table = np.hstack([ephemeris.q_inertial_target, np.degrees(ephemeris.rates_rad_s)])
    for rows in ephemeris.segments:
        lines += _metadata(ephemeris, rows, object_id, frames, contents)
        lines += ["DATA_START", *_data_lines(ephemeris.epochs[rows], table[rows]), "DATA_STOP"]
    return "\n".join(lines) + "\n"
