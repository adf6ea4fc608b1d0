"""The table of hypotheses for innovations that fail their test, and what each does to the covariance.

Each says how the pose seems to be offset: as a ramp or a step, in position, attitude or both, and to every sensor or to
one. The history of innovations gives each a generalised likelihood ratio (Willsky and Jones), and the one with the
greatest posterior probability is taken.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relnav_filter.core.blocks import Belief
from relnav_filter.sensors.base import Sensor
from relnav_filter.sensors.extrinsics import MOST_TURN_RAD
from relnav_filter.states import motion
from relnav_filter.states.disturbances import FORCE, TORQUE
from relnav_filter.states.motion import ATTITUDE, MOTION, TRANSLATION
from relnav_filter.states.translation import BURN_S
from relnav_filter.tracking.revision import Hypothesis, Inflation
from relnav_io.arrays import Array

_POSITION, _ATTITUDE, _BOTH = (0, 1, 2), (3, 4, 5), (0, 1, 2, 3, 4, 5)
_RARE = 1e-3
"""The prior odds of a push and a turn at once against either alone, and of a knocked mount against those."""
BUILT_UP_S = 3.0
"""A step is taken to have built up over this long, and a burn to begin this long before the impulse it resembles."""
LOOSE_S = 3 * BURN_S
"""A mount that was knocked may go on moving, and a force that built up a step may have acted, for this long."""


@dataclass(frozen=True, eq=False)
class Offset(Hypothesis):
    """A hypothesis that shows as an offset of the pose."""

    axes: tuple[int, ...] = _BOTH
    """The axes of position and attitude along which it shows."""
    is_ramp: bool = False
    """Whether the offset grows with time, as after an impulse."""
    sensor: str | None = None
    """The only one that sees it, for a fault of the rig."""
    most_range_share: float = 0.2
    most_turn_rad: float = 0.25
    """Its bounds. A larger manoeuvre needs a new acquisition, and a larger knock is a failed sensor."""

    def allows(self, offset: Array, belief: Belief) -> bool:
        shift_m, turn_rad = motion.sizes(offset)
        return turn_rad <= self.most_turn_rad and shift_m <= self.most_range_share * motion.range_m(belief)


_PUSHED = (TRANSLATION, FORCE)
_TURNED = (ATTITUDE, TORQUE)
JUMP = Offset("a jump of the pose", (*_PUSHED, *_TURNED), _RARE, _BOTH)
MANOEUVRES = (
    Offset("a jump of the position", _PUSHED, 1.0, _POSITION),
    Offset("a jump of the attitude", _TURNED, 1.0, _ATTITUDE),
    JUMP,
    Offset("a burn", _PUSHED, 1.0, _POSITION, is_ramp=True),
    Offset("a torque", _TURNED, 1.0, _ATTITUDE, is_ramp=True),
    Offset("an impact", (*_PUSHED, *_TURNED), _RARE, _BOTH, is_ramp=True),
)


def table(sensors: Sequence[Sensor]) -> list[Offset]:
    """Give the manoeuvres, and a knocked mount for each sensor of the target. The first sensor is the datum.

    The others are calibrated against the datum. So a knock to one frees its own calibration and the datum's scale, and
    a knock to the datum frees every calibration and the pose.
    """
    seeing = [sensor for sensor in sensors if not sensor.is_own_state]
    rows = list(MANOEUVRES)
    for sensor in seeing:
        involved = seeing if sensor is seeing[0] else [seeing[0], sensor]
        frees = [block.name for each in involved for block in each.blocks()]
        frees += [MOTION] if sensor is seeing[0] else []
        name, bounds = f"a knock to {sensor.title}", (MOST_TURN_RAD, MOST_TURN_RAD)
        rows.append(Offset(name, tuple(frees), _RARE**2, _BOTH, False, sensor.name, *bounds))
    return rows


def after_manoeuvre(hypothesis: Offset, offset: Array, onset_t: float, alarm_t: float) -> Inflation:
    """Allow for twice what was seen. For a ramp, `offset` is its slope.

    The manoeuvre may not be over, so the rates get white accelerations until a while after the alarm. It may also be
    no impulse but a force or a torque that will stay.
    """
    shift, turn = motion.sizes(2 * offset)
    over_s = 1.0 if hypothesis.is_ramp else BUILT_UP_S
    acted_s = max(alarm_t - onset_t, BURN_S) if hypothesis.is_ramp else LOOSE_S
    added, power = {}, {}
    for block, disturbance, size in ((TRANSLATION, FORCE, shift), (ATTITUDE, TORQUE, turn)):
        if block in hypothesis.frees:
            rate = size / over_s
            added[disturbance] = (rate / acted_s) ** 2 * np.eye(3)
            power[block] = np.diag(np.repeat([0.0, rate**2 / BURN_S], 3))
            if not hypothesis.is_ramp:
                added[block] = np.diag(np.repeat([size**2, rate**2], 3))
    return Inflation(hypothesis, added, power, alarm_t + BURN_S)


def after_knock(
    hypothesis: Offset, offset: Array, belief: Belief, t: float, sensors: Sequence[Sensor]
) -> Inflation | None:
    """Open each calibration so that it alone could explain twice the offset. None if only the datum has any."""
    datum, *others = (sensor for sensor in sensors if not sensor.is_own_state)
    sizes = motion.sizes(2 * offset)
    added: dict[str, Array] = {}
    power: dict[str, Array] = {}
    for sensor in others:
        if hypothesis.sensor in (sensor.name, datum.name):
            own = sensor.loosened(belief, *sizes)
            added |= own
            power |= sensor.settling(own)
    if not added:
        return None
    added |= datum.loosened(belief, *sizes)
    if hypothesis.sensor == datum.name:
        added[MOTION] = covering(2 * offset)
    return Inflation(hypothesis, added, power, t + LOOSE_S)


def covering(offset: Array) -> Array:
    """Give a covariance of the motion that holds whether or not the pose is off by that much."""
    shift_m, turn_rad = motion.sizes(offset)
    return motion.isotropic(shift_m, shift_m / BURN_S, turn_rad, turn_rad / BURN_S)
