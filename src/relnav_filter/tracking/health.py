"""How a sensor stands with the others: a state machine for each."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from relnav_filter.core.likelihood import Score
from relnav_filter.states import motion
from relnav_filter.tracking.gating import Gate
from relnav_filter.tracking.hypotheses import LOOSE_S
from relnav_filter.tracking.protection import Solution
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array

Condition = Literal["consistent", "disputed", "recalibrating", "unresolved", "excluded"]
"""A sensor is `disputed` while it sees an offset that the others do not, and `recalibrating` once the calibration has
been opened for that. The datum is followed even when it is the one that jumped. Nothing can then say which sensor is
true, and it is `unresolved` for good. In these three, the published covariance covers the offset.

A sensor is `excluded` when it has frozen, or sees an offset that no calibration could explain. Its readings are still
tested, and it is taken back when they fit again."""
Event = Literal["blamed", "recalibrated", "jumped", "timed_out", "cleared", "failed", "recovered"]
TRANSITIONS: dict[tuple[Condition, Event], Condition] = {
    ("consistent", "blamed"): "disputed",
    ("disputed", "recalibrated"): "recalibrating",
    ("disputed", "jumped"): "unresolved",
    ("disputed", "timed_out"): "consistent",
    ("disputed", "cleared"): "consistent",
    ("recalibrating", "timed_out"): "consistent",
    ("recalibrating", "cleared"): "consistent",
    ("unresolved", "cleared"): "consistent",
    ("consistent", "failed"): "excluded",
    ("disputed", "failed"): "excluded",
    ("recalibrating", "failed"): "excluded",
    ("excluded", "recovered"): "consistent",
}
"""Any other event leaves the condition as it is."""
_DISPUTE_S = 1.5 * LOOSE_S
"""A dispute ends this long after its last alarm, by when an opened calibration has settled."""


@dataclass(eq=False)
class Health:
    condition: Condition = "consistent"
    gate: Gate = field(default_factory=Gate)
    alarms: int = 0
    """That it has been blamed for in this dispute."""
    blamed_t: float = -math.inf
    agreed_t: float = -math.inf
    """When it was last fused, with no alarm, beside another sensor."""
    offset: Array = field(default_factory=lambda: np.zeros(6))
    """That it sees, of position and attitude in `lvlh`."""
    dispute: str = ""
    """In words."""
    last_seen: tuple[float, Array, Score] | None = None
    """When it was last fused, with the target's predicted motion then and its own score against that."""
    solution: Solution | None = None
    """The last pose that it gave by itself."""
    observed_t: float = -math.inf
    """When it last gave a measurement, whether that was fused or not."""
    frozen_at: Pose | None = None
    """The pose in the chaser's body that it keeps seeing, if it has frozen."""

    def on(self, event: Event) -> None:
        self.condition = TRANSITIONS.get((self.condition, event), self.condition)
        if self.condition == "consistent":
            self.alarms = 0
            self.frozen_at = None

    def at(self, t: float) -> Condition:
        """Give the condition then. A dispute that has gone quiet ends here."""
        if self.condition != "consistent" and t - self.blamed_t >= _DISPUTE_S:
            self.on("timed_out")
        return self.condition

    def is_loose(self, t: float) -> bool:
        """Whether a calibration was opened for it so lately that any further alarm is taken for the same fault."""
        return self.condition in ("recalibrating", "unresolved") and t - self.blamed_t < _DISPUTE_S

    def blame(self, t: float, offset: Array, title: str, others: str) -> None:
        self.at(t)
        self.on("blamed")
        self.alarms += 1
        self.blamed_t = t
        if self.condition != "unresolved" and self.frozen_at is None:
            shift_m, turn_rad = motion.sizes(offset)
            self.offset = offset
            self.dispute = (
                f"{title} disagrees with {others} by {1e3 * shift_m:.0f} mm and {math.degrees(turn_rad):.2f} deg"
            )

    def freeze(self, t: float, pose: Pose, title: str) -> None:
        """The fault is this sensor's, so there is no offset left to cover."""
        self.on("failed")
        self.blamed_t = t
        if self.condition == "excluded":
            self.frozen_at = pose
            self.offset = np.zeros(6)
            self.dispute = f"{title} is frozen: it keeps seeing one pose of a target that is turning"
