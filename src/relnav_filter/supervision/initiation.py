"""The whole state that a track starts from."""

import math

import numpy as np
from scipy.linalg import block_diag
from scipy.spatial.transform import Rotation

from relnav_filter.core.blocks import Belief, Step
from relnav_filter.core.predictor import State
from relnav_filter.core.ukf import NumericalError
from relnav_filter.design import Design
from relnav_filter.settings import Prior
from relnav_filter.states import chaser_attitude, extrinsics, motion
from relnav_filter.states.axial_motion import relabelled, roll_spread
from relnav_filter.states.chaser_attitude import CHASER_ATTITUDE
from relnav_filter.states.lens import LENS
from relnav_filter.states.motion import MOTION
from relnav_filter.supervision.cloud_kinematics import Kinematics
from relnav_filter.track import Track
from relnav_geometry.symmetry import Symmetry
from relnav_io.arrays import Array

_REOPENED = 0.1
"""Of its prior, what an inherited block gets back, in case it was the cause of the loss."""
_WIDE = 3.0


def stated_state(design: Design, t: float, prior: Prior) -> State:
    """From `filter.prior`."""
    belief = design.layout.prior()
    parts = (prior.position_m, prior.velocity_m_s, prior.quaternion, prior.rate_rad_s)
    belief[MOTION][:] = motion.assembled(*map(np.array, parts))
    sigmas = (prior.position_sigma_m, prior.velocity_sigma_m_s, prior.attitude_sigma_rad, prior.rate_sigma_rad_s)
    return State(t, belief.inflated({MOTION: motion.isotropic(*sigmas)}))


def initial_state(design: Design, found: Kinematics, former: Track | None, sensor: str = extrinsics.CAMERA) -> State:
    """From the motion that one sensor found, through the rig as it is stated. `former` is the last track."""
    layout, belief = design.layout, design.layout.prior()
    if former:
        lasting = [block.name for block in layout.free if block.outlives_track]
        among = np.ix_(layout.indices(lasting), layout.indices(lasting))
        belief.covariance[among] = former.state.belief.covariance[among] + _REOPENED * belief.covariance[among]
        for name in lasting:
            belief[name][:] = former.state.belief[name]
    if design.symmetry:
        found = _among_equals(design.symmetry, found, former)
    belief[MOTION][:] = found.state
    silence = Step(found.t - design.chaser.silence_s(found.t), found.t)
    belief = belief.inflated({CHASER_ATTITUDE: layout.blocks[CHASER_ATTITUDE].noise(belief, silence)})
    return State(found.t, belief.inflated({MOTION: found.covariance + _rig_allowance(belief, sensor)}))


def _among_equals(symmetry: Symmetry, found: Kinematics, former: Track | None) -> Kinematics:
    """Of a symmetric target's equal attitudes, the one that continues the last track. A roll's rate is not known."""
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


def _rig_allowance(belief: Belief, sensor: str) -> Array:
    """The motion shares the rig's errors, and the first updates will find how. Until then it is several times as
    wide as they are, so that its own prior says next to nothing of them."""

    def widest(name: str, stated: float = 0.0) -> Array:
        return np.sqrt(belief.covariance_of(name).diagonal() + (belief[name] - stated) ** 2)

    shift, turn, clock = extrinsics.parts(widest(sensor))
    chaser_turn, chaser_rate = chaser_attitude.parts(widest(CHASER_ATTITUDE))
    range_m, turn_rad = motion.range_m(belief), math.hypot(turn.max(), chaser_turn.max())
    position_m = math.hypot(shift.max(), range_m * turn_rad, range_m * widest(LENS, 1.0)[0])
    attitude_rad = math.hypot(turn_rad, clock * motion.spin_rad_s(belief))
    return _WIDE**2 * motion.isotropic(position_m, range_m * chaser_rate.max(), attitude_rad, chaser_rate.max())
