"""What the filter asks of a sensor. A new kind of sensor is a subclass, and needs no edit to the filter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.blocks import Belief, Block, States
from relnav_filter.core.likelihood import Score
from relnav_filter.core.predictor import State
from relnav_filter.core.ukf import Innovation, Measurement
from relnav_filter.estimate import Estimate, Mode
from relnav_filter.sensors.activity import Activity
from relnav_filter.states import motion
from relnav_filter.states.motion import MOTION
from relnav_geometry.pose import Pose
from relnav_geometry.symmetry import Symmetry
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_perception.keep_out import KeepOut

if TYPE_CHECKING:
    from relnav_filter.sensors.point_view import PointView
    from relnav_filter.tracking.track import Track

OUTLIER_PROBABILITY = 5e-9
"""The probability that a good measurement fails the gate as a whole. It is so small to allow for heavy tails."""


@dataclass(slots=True, eq=False)
class Observation:
    """A reading, associated with the state."""

    t: float
    """The time that it holds for."""
    measurement: Measurement
    pose_jacobian: Array
    """The Jacobian of the measurement by the target's position and attitude in `lvlh`."""

    @classmethod
    def of(cls, t: float, measurement: Measurement, belief: Belief) -> "Observation":
        """Find the Jacobian by central differences, of a micro-radian and a millionth of the range."""
        layout = belief.layout
        steps = 1e-6 * np.repeat([motion.range_m(belief), 1.0], 3)
        errors = np.zeros((6, layout.size))
        errors[range(6), layout.indices(MOTION)[motion.POSE]] = steps
        ahead, behind = (measurement.predict(States(layout, layout.plus(belief.mean, e))) for e in (errors, -errors))
        return cls(t, measurement, (ahead - behind).T / (2 * steps))

    def score(self, innovation: Innovation) -> Score:
        """Give what those of its rows say about an offset of the pose."""
        return Score.of(innovation.residual, innovation.factor, innovation.rows_of(self.pose_jacobian))


@dataclass(frozen=True, eq=False)
class Proposal:
    """A pose that one reading allows, from which a track could start."""

    t: float
    pose: Pose
    """In `lvlh`."""
    covariance: Array | None = None
    """A generous covariance of position and attitude. `Sensor.refine` supplies one that is left out."""
    follows: int | None = None
    """Which of the expected poses it continues, if any."""
    log_odds: float = 0.0
    """The log odds of the reading's best proposal against this one."""
    is_plausible: bool = True
    """Whether it explains the reading."""
    detail: Any = None
    """Whatever the sensor wants back with it."""
    viewpoint_m: Array | None = None
    """Where it was seen from, if its distance from there is that of a target of the drawn size."""


class Sensor:
    """A named source of measurements. A subclass gives `blocks` and `observe`, and overrides whatever else differs.

    It keeps what it learns in two dataclasses, which a checkpoint holds: `activity` lasts as long as the filter, and
    the one from `new_memory` as long as a track.
    """

    mode: Mode | None = None
    """The mode that it sustains by itself. None for a sensor that only aids others."""
    is_own_state = False
    """Whether it senses the chaser and not the target. Such readings go first, so that they bracket the others."""
    is_costly = False
    """Whether its readings are thinned when the filter falls behind, and its search waits for the other sensors."""
    reading_type: Any = Any
    """For a reading that waits in a checkpoint."""
    outliers_for_alarm = 2
    """The outliers in a row that raise an alarm. Fewer are just left out."""
    drift_tolerance = 1.0
    """A factor on the threshold for a steady drift one way, for a sensor whose mistakes repeat."""
    alarms_for_recalibration = 4
    """The alarms in which it must disagree with the other sensors before its calibration is opened."""
    search_period_s = follow_period_s = 0.5
    """The least time between two searches of its readings, and between two refinements of the poses that they found."""
    can_acquire = True
    """Whether it may start a track at all. No search waits for one that can only follow."""
    has_rivals = False
    """Whether one reading allows several poses, so that they must be followed until one has won."""
    searches_for_rivals = 2
    """The searches that must find no new rival before a track starts."""
    symmetry: Symmetry | None = None
    """The turns of the target that it cannot see."""
    keep_out: KeepOut | None = None
    """The space that the target may fill, if this sensor finds that out."""
    point_view: "PointView | None" = None
    """How it sees the target while the attitude is not known, if it can."""

    def __init__(self, name: str, period_s: float = 1.0) -> None:
        self.name = name
        self.title = name
        """As a sentence of the status names it."""
        self.activity = Activity(period_s)

    def blocks(self) -> list[Block]:
        """Give the states that it owns."""
        return []

    @property
    def learnt_target(self) -> Target | None:
        """Give the target as it has found it, if none was stated. Another object means another frame on the body."""
        return None

    def new_memory(self, start: Proposal | None) -> Any:
        """Give what a new track knows of this sensor's noise. `start` is its own proposal, if it began that track."""
        return None

    # The path of a measurement, in the order it happens.

    def times_s(self, reading: Any) -> tuple[float, float]:
        """Give a reading's mean time and its last one, in seconds after its stamp."""
        return 0.0, 0.0

    def receive(self, t: float, reading: Any) -> Any:
        """Do what needs no track, once. Give what `observe` and `propose` take, or None if there is nothing to fuse."""
        return reading

    @property
    def refutation(self) -> str:
        """Say what its readings themselves have shown to be wrong with it. While there is anything, it is excluded."""
        return ""

    def observe(self, t: float, reading: Any, track: "Track") -> Observation | None:
        """Associate a reading with `track.at(t)`, and give its measurement model."""
        raise NotImplementedError

    def screen(self, innovation: Innovation, observation: Any, track: "Track") -> Innovation | None:
        """Leave out bad rows, and adapt R. None leaves out the whole reading.

        What an offset of the pose could explain is judged afterwards, so this tests the rest (a parity test).
        """
        score = observation.score(innovation)
        return innovation if score.nis - score.chi_square <= chdtri(len(innovation.rows), OUTLIER_PROBABILITY) else None

    def is_conclusive(self, innovation: Innovation, observation: Any) -> bool:
        """Whether enough of the reading is left to raise an alarm."""
        return True

    def learn(self, innovation: Innovation, observation: Any, nis: float, track: "Track") -> None:
        """Adapt to a reading that was fused. `nis` is its normalised innovation squared."""

    def audit(self, state: State) -> None:
        """For the chaser's own sensors: take the track's state after an update, to check their readings against."""

    def loosened(self, belief: Belief, shift_m: float, turn_rad: float) -> dict[str, Array]:
        """Give what to add to its blocks' covariances, so that they could explain that offset of the pose."""
        return self.stated_covariances()

    def stated_covariances(self) -> dict[str, Array]:
        """Give the covariance of each block that it calibrates, as that is before any reading."""
        return {block.name: block.covariance for block in self.blocks() if block.role == "estimated"}

    def settling(self, loosened: dict[str, Array]) -> dict[str, Array]:
        """Give the process noise of its blocks while a mount that was loosened by that much may still be moving."""
        return {}

    # Starting a track.

    def can_propose(self, reading: Any) -> bool:
        """Whether a reading could start a track. One that can only follow a track neither helps nor ends a search."""
        return True

    def collect(self, t: float, reading: Any) -> None:
        """Keep a reading that no track has taken, if several may be needed for one pose."""

    def propose(self, t: float, reading: Any, expected: Sequence[Proposal], search: int | None) -> list[Proposal]:
        """Give the poses that a reading allows, best first. `search` counts the searches, and None asks for none."""
        return []

    def refine(self, t: float, reading: Any, proposal: Proposal, twist: Array) -> Proposal | None:
        """Give the leading proposal with a covariance. `twist` is the velocity of the target's origin and its rate."""
        return proposal

    def is_same(self, first: Pose, second: Pose) -> bool:
        """Whether two poses are one hypothesis."""
        return True

    def allowance(self, belief: Belief) -> tuple[float, float]:
        """Give how far its calibration may put a proposal off, in metres and radians."""
        return 0.0, 0.0

    # The status.

    def sustains(self, t: float, fused_t: float, is_bridged: bool) -> bool:
        """Whether its mode holds. `is_bridged` says that another sensor has carried the track since `fused_t`."""
        return self.activity.is_recent(fused_t, t)

    def is_dark(self, t: float) -> bool | None:
        """Whether it sees an eclipse. None if it cannot tell."""
        return None

    def cause(self, t: float, mode: Mode, is_confirming: bool) -> str:
        """Say why it is not sustaining its mode."""
        return ""

    def warning(self, t: float, track: "Track | None") -> str:
        """Say what makes the estimate suspect."""
        return ""

    def cover(self, belief: Belief) -> Array | None:
        """Give what the published covariance must add for an error of this sensor that is not modelled."""
        return None

    def notes(self, belief: Belief) -> list[str]:
        """Name each of its calibrations that has turned out far from the stated one."""
        return []

    def figures(self, t: float, track: "Track | None") -> dict[str, float]:
        return {}

    def drawn(self, estimate: Estimate, track: "Track | None") -> dict[str, Array]:
        """Give the points of its latest reading in `lvlh`, under `cloud`, `matched` or `rejected`."""
        return {}
