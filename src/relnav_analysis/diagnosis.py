"""Why a run has no pose, from the causes that its status gave, and what to try."""

import re
from collections import Counter
from collections.abc import Iterable

_REMEDIES = {
    "is silent": "check the topic's name in the scenario, its stamps, and that the sensor is enabled",
    " is dark": "check the exposure and filter.dark_level, or add a LiDAR and a mesh, which need no light",
    "no pose to follow the mesh from": "give a first pose as filter.prior, add a LiDAR, or train a model",
    "the image does not fit the mesh": "check the camera's calibration, that the mesh is in metres, and that "
    "filter.prior and its sigmas hold the target's first pose",
    "may be flipped": "wait for the target to show a lit part that tells its sides apart, or start the track from "
    "filter.prior or a LiDAR",
    "no corners in the image": "look at the run's frames folder; the target must be lit, in view, and the one that "
    "detector.model was trained on",
    "no pose from the named corners": "check the camera's calibration, and that at least four corners in a frame have "
    "the names and places of the target's markers_m",
    "confirming a new track": "give it a longer run; if that does not help, check the stamps, and set "
    "filter.motion: constant_rate for a target that does not tumble freely",
    "disagree": "check the camera's calibration and the sensors' mounts and clocks",
    "target: unknown": "check that the mesh is of this craft and in metres, or add --set target=unknown",
    "mesh": "check that the mesh and the clouds are in metres, and that the target is in the LiDAR's field",
}
"""By words of the cause. The first that fits is given."""
_CHECK = "run `relnav check` on the same input"


def commonest_cause(causes: Iterable[str]) -> str:
    """Causes that differ only in their numbers count as one, and the latest of them is given."""
    kinds = [(re.sub(r"[-+\d.]*\d", "#", cause), cause) for cause in causes if cause]
    counts = Counter(kind for kind, _ in reversed(kinds))
    return dict(kinds)[counts.most_common(1)[0][0]] if kinds else ""


def advice(cause: str) -> str:
    """What to change, or nothing. A fault in the input comes first in a cause, and what follows is its consequence."""
    if "sees the target as a spot" in cause:
        return "go nearer, since the target is too small for a pose; translation.csv has what is known of it"
    first = cause.partition("; ")[0]
    return next((text for words, text in _REMEDIES.items() if words in first), "")


def remedy(cause: str) -> str:
    """The advice for every command but `relnav check` itself."""
    return ". Or ".join(filter(None, [advice(cause), _CHECK]))
