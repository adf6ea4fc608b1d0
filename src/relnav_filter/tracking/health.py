"""How a sensor stands with the others: a state machine for each."""

import math
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from relnav_filter.core.likelihood import Score
from relnav_filter.tracking.gating import Gate
from relnav_filter.tracking.hypotheses import LOOSE_S
from relnav_filter.tracking.integrity.departure import in_words
from relnav_filter.tracking.integrity.protection import Solution
from relnav_geometry.pose import Pose
from relnav_io.arrays import Array

Condition = Literal["consistent", "disputed", "recalibrating", "unresolved", "excluded"]
"""A sensor is `disputed` while it sees an offset that the others do not, and `recalibrating` once the calibration has
been opened for that. It is `unresolved` when the track has followed it somewhere that may be wrong, and nothing can say
whether it is. In these three, the published covariance covers the offset.

A sensor is `excluded` when it has frozen, or sees an offset that no calibration could explain. Its readings are still
tested, and it is taken back when they fit again."""
Event = Literal["blamed", "recalibrated", "followed", "timed_out", "cleared", "failed", "recovered"]
TRANSITIONS: dict[tuple[Condition, Event], Condition] = {
    ("consistent", "blamed"): "disputed",
    ("disputed", "recalibrated"): "recalibrating",
    ("disputed", "timed_out"): "consistent",
    ("disputed", "cleared"): "consistent",
    ("recalibrating", "timed_out"): "consistent",
    ("recalibrating", "cleared"): "consistent",
    ("consistent", "followed"): "unresolved",
    ("disputed", "followed"): "unresolved",
    ("recalibrating", "followed"): "unresolved",
    ("excluded", "followed"): "unresolved",
    ("unresolved", "cleared"): "consistent",
    ("consistent", "failed"): "excluded",
    ("disputed", "failed"): "excluded",
    ("recalibrating", "failed"): "excluded",
    ("excluded", "recovered"): "consistent",
}
"""Any other event leaves the condition as it is."""
_DISPUTE_S = 1.5 * LOOSE_S
"""A dispute ends this long after its last alarm, by when an opened calibration has settled."""
_UNDONE_SHARE = 0.3
"""A jump that leaves less than this of an earlier one has undone it."""
_AGREEMENTS_TO_CLEAR = 30
"""A rig that is not as it was stated raises an alarm within a third as many readings."""


@dataclass(eq=False)
class Health:
    condition: Condition = "consistent"
    gate: Gate = field(default_factory=Gate)
    alarms: int = 0
    """The alarms that it has been blamed for in this dispute."""
    blamed_t: float = -math.inf
    opened_t: float = math.inf
    """When a calibration was first opened in this dispute."""
    has_drifted: bool = False
    """Whether this dispute built up slowly. The track has then been pulled, and either sensor may be at fault."""
    agreed_t: float = -math.inf
    """When it was last fused, with no alarm, beside another sensor."""
    offset: Array = field(default_factory=lambda: np.zeros(6))
    """The offset that it sees, of position and attitude in `lvlh`."""
    drift: Array = field(default_factory=lambda: np.zeros(6))
    """The rate at which the offset has grown since `blamed_t`."""
    dispute: str = ""
    """The dispute in words, for the status."""
    last_seen: tuple[float, Array, Score] | None = None
    """When it was last fused, with the target's predicted motion then and its own score against that."""
    solution: Solution | None = None
    """The last pose that it gave by itself."""
    observed_t: float = -math.inf
    """When it last gave a measurement, whether that was fused or not."""
    bounded_t: float = -math.inf
    """When its calibration was last tested against the physical bounds."""
    frozen_at: Pose | None = None
    """The pose in the chaser's body that it keeps seeing, if it has frozen."""
    agreements: int | None = None
    """The readings that it has fitted beside another sensor since it was last blamed. They are counted only in a
    dispute in which its calibration was reset."""

    def on(self, event: Event) -> None:
        self.condition = TRANSITIONS.get((self.condition, event), self.condition)
        if self.condition == "consistent":
            self.alarms = 0
            self.opened_t = math.inf
            self.has_drifted = False
            self.agreements = None
            self.offset = self.drift = np.zeros(6)
        if self.condition != "excluded":
            self.frozen_at = None

    def at(self, t: float) -> Condition:
        """Give the condition then. A dispute that has gone quiet ends here."""
        if self.condition != "consistent" and t - self.blamed_t >= _DISPUTE_S:
            self.on("timed_out")
        return self.condition

    def agree(self, t: float, *, is_as_stated: bool) -> None:
        """It fits beside another sensor. If it goes on doing so with its calibration about as stated, that had absorbed
        a passing mistake of either sensor, and nothing is left to cover."""
        if self.agreements is not None:
            self.agreements = self.agreements + 1 if is_as_stated else 0
            if self.agreements >= _AGREEMENTS_TO_CLEAR and t - self.blamed_t >= _DISPUTE_S:
                self.on("cleared")

    def is_loose(self, t: float) -> bool:
        """Whether a calibration was opened for it so lately that any further alarm is taken for the same fault."""
        return self.opened_t < math.inf and self.condition != "excluded" and t - self.blamed_t < _DISPUTE_S

    def doubt(self, t: float) -> Array:
        """Give the offset that the track may have. A sensor that jumped from one which still fits is at fault."""
        if self.condition == "excluded" and self.agreed_t > -math.inf and not self.has_drifted:
            return np.zeros(6)
        return np.asarray(self.offset + (t - self.blamed_t) * self.drift) if self.drift.any() else self.offset

    def blame(self, t: float, offset: Array, title: str, others: str) -> None:
        self.at(t)
        self.on("blamed")
        self.alarms += 1
        if self.agreements:
            self.agreements = 0
        self.offset = self.doubt(t)
        self.blamed_t = t
        self.frozen_at = None
        if self.condition != "unresolved":
            self.offset = offset
            self.dispute = f"{title} disagrees with {others} by {in_words(offset)}"

    def recalibrate(self, t: float) -> None:
        """A mount that was knocked settles. If the alarms outlast that, either sensor may be the one that drifts."""
        self.opened_t = min(self.opened_t, t)
        self.on("followed" if t - self.opened_t > LOOSE_S else "recalibrated")

    def jump(self, t: float, offset: Array, drift: Array, suspects: str, scale: Array) -> None:
        """The track has followed a motion that no free body could make. `scale` makes an offset's terms comparable."""
        earlier = self.doubt(t) if self.condition == "unresolved" else np.zeros(6)
        if np.linalg.norm(scale * (earlier + offset)) < _UNDONE_SHARE * np.linalg.norm(scale * earlier):
            self.on("cleared")
            return
        self.on("followed")
        self.offset = earlier + offset
        self.drift = drift
        self.agreements = None
        self.blamed_t = t
        self.dispute = f"the pose moved by {in_words(self.offset)} as no free body could; check {suspects}"

    def refute(self, t: float, offset: Array, reason: str) -> None:
        self.on("failed")
        self.has_drifted = True
        if self.condition == "excluded" or self.agreements:
            self.agreements = 0
        self.offset = max(offset, self.doubt(t), key=lambda each: float(each @ each))
        self.blamed_t = t
        self.dispute = reason

    def freeze(self, t: float, pose: Pose, title: str) -> None:
        """The fault is this sensor's, so there is no offset left to cover."""
        self.on("failed")
        if self.condition == "excluded":
            self.blamed_t = t
            self.frozen_at = pose
            self.offset = np.zeros(6)
            self.dispute = f"{title} is frozen: it keeps seeing one pose of a target that is turning"
