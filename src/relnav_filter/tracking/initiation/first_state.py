"""The whole state that a track starts from."""

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from relnav_filter.core.blocks import Belief, Step
from relnav_filter.core.predictor import State
from relnav_filter.core.ukf import NumericalError
from relnav_filter.sensors.base import Sensor
from relnav_filter.settings import Prior
from relnav_filter.states import chaser_attitude, motion, scale
from relnav_filter.states.axial_attitude import relabelled, roll_spread
from relnav_filter.states.chaser_attitude import CHASER_ATTITUDE
from relnav_filter.states.motion import MOTION
from relnav_filter.states.scale import SCALE
from relnav_filter.tracking.initiation.kinematics import GENEROUS_SIGMAS, Kinematics
from relnav_filter.tracking.revision import Hypothesis, Rescaling
from relnav_filter.tracking.track import Track
from relnav_geometry.symmetry import Symmetry
from relnav_io.arrays import Array

if TYPE_CHECKING:
    from relnav_filter.design import Design


def stated_state(design: "Design", t: float, prior: Prior) -> State:
    """Start from `filter.prior`."""
    belief = design.layout.prior({MOTION: np.diag(prior.sigmas**2), SCALE: scale.covariance(design.target.scale_sigma)})
    parts = (prior.position_m, prior.velocity_m_s, prior.quaternion, prior.rate_rad_s)
    belief[MOTION][:] = motion.assembled(*map(np.array, parts))
    return State(t, belief)


def found_state(design: "Design", found: Kinematics, former: Track | None, sensor: Sensor) -> State:
    """Start from the motion that a sensor found, through the rig as it is stated. `former` is the last track."""
    layout, belief = design.layout, design.layout.prior()
    if former:
        inherited = [block.name for block in layout.free if block.outlives_track]
        among = np.ix_(layout.indices(*inherited), layout.indices(*inherited))
        belief.covariance[among] = former.state.belief.covariance[among]
        for name in inherited:
            belief[name][:] = former.state.belief[name]
    if design.symmetry:
        found = _among_equals(design.symmetry, found, former)
    belief[MOTION][:] = found.state
    silence = Step(found.t - design.chaser.silence_s(found.t), found.t)
    belief.covariance += layout.diagonal_of({CHASER_ATTITUDE: layout.blocks[CHASER_ATTITUDE].noise(belief, silence)})
    belief.covariance += layout.diagonal_of({MOTION: found.covariance + _rig_allowance(belief, sensor)})
    return State(found.t, belief)


def first_size(design: "Design", former: Track | None, viewpoint_m: Array | None) -> Rescaling | None:
    """Give a new track the size that the last one found, or the stated one. None if that is taken as exact."""
    value, sigma = 1.0, design.target.scale_sigma
    if former and scale.is_free(former.state.belief):
        value, sigma = scale.of_target(former.state.belief), sigma or scale.FOUND_SIGMA
    return Rescaling(Hypothesis("an uncertain size", (SCALE, MOTION)), value, sigma, viewpoint_m) if sigma else None


def _among_equals(symmetry: Symmetry, found: Kinematics, former: Track | None) -> Kinematics:
    """Of a symmetric target's equal attitudes, give the one that continues the last track."""
    state, covariance = found.state, found.covariance.copy()
    if former:
        try:
            expected = former.at(found.t).belief[MOTION]
        except NumericalError:
            expected = former.state.belief[MOTION]
        turn = symmetry.turn_toward(motion.attitude_matrix(state), motion.attitude_matrix(expected))
        state = relabelled(state[None], Rotation.from_matrix(turn), symmetry.centre_m)[0]
        moved_m = float(np.linalg.norm(motion.position(state - found.state)))
        _, _, attitude_rad, rate_rad_s = np.sqrt(covariance.diagonal().reshape(4, 3).max(axis=1))
        change = motion.joined(np.eye(6), block_diag(np.eye(3), turn.T))
        covariance = change @ covariance @ change.T + motion.isotropic(
            moved_m * attitude_rad, moved_m * rate_rad_s, 0, 0
        )
    return Kinematics(found.t, state, covariance + roll_spread(symmetry, state, angle=False))


def _rig_allowance(belief: Belief, sensor: Sensor) -> Array:
    """The motion shares the rig's errors, and the first updates will find how. Until then it is several times as
    wide as they are, so that its own prior says next to nothing of them."""
    shift_m, turn_rad = sensor.allowance(belief)
    turn, rate = (
        np.sqrt(part.max()) for part in chaser_attitude.parts(belief.covariance_of(CHASER_ATTITUDE).diagonal())
    )
    range_m = motion.range_m(belief)
    sigmas = math.hypot(shift_m, range_m * turn), range_m * rate, math.hypot(turn_rad, turn), rate
    return GENEROUS_SIGMAS**2 * motion.isotropic(*sigmas)
