"""Hops between viewpoints outside the sweep, each chosen for what it will tell of the grasp point."""

import numpy as np

from relnav_dynamics import hill
from relnav_geometry.rotations import skew
from relnav_guidance import burns
from relnav_guidance.own_state import OwnState
from relnav_guidance.situation import Situation
from relnav_guidance.zones import Zones
from relnav_io.arrays import Array

HOP_S = 300
"""The chaser coasts for this long. Each burn adds its error to the estimate's velocity, and navigation takes about
three minutes to remove what that costs a prediction."""
_VIEWPOINTS = burns.directions(80)
_POSE = [0, 1, 2, 6, 7, 8]
_UNLIT_WORTH = 0.25
"""Of a view's information, the share that is left with no light: the LiDAR's."""
_FUEL_SHARE_PER_M_S = 0.1
"""A hop that costs 1 m/s has to take this share off the grasp point's sigma."""
_ASTRAY = 0.1
"""A hop is planned anew if it would miss its viewpoint by this share of the range, and by that miss's own sigma."""


class Inspection:
    def __init__(self, grasp_m: Array, *, chooses: bool) -> None:
        """`grasp_m` is in `target`. One that does not choose holds the direction from which it arrived."""
        self._grasp_m = grasp_m
        self._chooses = chooses
        self._viewpoint_m: Array | None = None
        self._arrival_t = -np.inf

    def burn(self, now: Situation, covariance: Array | None, own: OwnState, zones: Zones) -> Array | None:
        """Give the change of velocity that is due now, if any. `covariance` is the estimate's, of 12 terms."""
        left_s = self._arrival_t - now.t
        if self._viewpoint_m is not None and left_s > 0:
            ahead = hill.transition(now.n, left_s)[:3]
            sigma_m = np.sqrt((ahead @ now.covariance @ ahead.T).trace())
            if np.linalg.norm(ahead @ now.chaser - self._viewpoint_m) < _ASTRAY * zones.inspection_m + sigma_m:
                return None
        if self._chooses:
            self._viewpoint_m = self._best_viewpoint_m(now, covariance, own, zones)
        elif self._viewpoint_m is None:
            self._viewpoint_m = zones.inspection_m * now.chaser[:3] / now.range_m
        self._arrival_t = now.t + HOP_S
        return burns.aimed(now, self._viewpoint_m, HOP_S)

    def _best_viewpoint_m(self, now: Situation, covariance: Array | None, own: OwnState, zones: Zones) -> Array:
        """The first candidate is straight out from where the chaser is, and so is always clear."""
        sights = np.vstack([now.chaser[:3] / now.range_m, _VIEWPOINTS])
        burns_m_s = burns.aimed(now, zones.inspection_m * sights, HOP_S)
        paths_m = hill.transition(now.n, np.linspace(0, HOP_S, 13))[:, :3] @ burns.burnt(now, burns_m_s).T
        is_clear = np.linalg.norm(paths_m, axis=1).min(axis=0) > (zones.keep_out_m + zones.inspection_m) / 2
        is_clear[0] = True
        (sun,), (sunlight,) = own.light(np.array([float(HOP_S)]))
        worths = _UNLIT_WORTH + (1 - _UNLIT_WORTH) * sunlight * (1 + sights @ sun) / 2
        sigmas = worths**-0.5
        if covariance is not None and now.target is not None:
            arm_m = now.path_of(self._grasp_m)[-1, :3] - now.path_of(np.zeros(3))[-1, :3]
            sigmas = predicted_sigmas_m(covariance[np.ix_(_POSE, _POSE)], arm_m, sights, worths)
        costs = sigmas / sigmas[0] + _FUEL_SHARE_PER_M_S * np.linalg.norm(burns_m_s, axis=1)
        return np.asarray(zones.inspection_m * sights[np.where(is_clear, costs, np.inf).argmin()])


def predicted_sigmas_m(pose_covariance: Array, arm_m: Array, sights: Array, worths: Array) -> Array:
    """Give the root of the trace of a point's covariance, after a view along each sight.

    A sensor's errors last, so a whole view is taken as one measurement, as good as the estimate is now. It is at its
    best for a shift across the sight and a turn about it, and at its worst for the rest.
    """
    best_m2, _, worst_m2 = np.linalg.eigvalsh(pose_covariance[:3, :3])
    best_rad2, _, worst_rad2 = np.linalg.eigvalsh(pose_covariance[3:, 3:])
    along = sights[:, :, None] * sights[:, None, :]
    across = np.eye(3) - along
    information = np.zeros((len(sights), 6, 6))
    information[:, :3, :3] = along / worst_m2 + across / best_m2
    information[:, 3:, 3:] = along / best_rad2 + across / worst_rad2
    updated = np.linalg.inv(np.linalg.inv(pose_covariance) + worths[:, None, None] * information)
    jacobian = np.hstack([np.eye(3), -skew(arm_m)])
    return np.asarray(np.sqrt(np.einsum("ij,njk,ik->n", jacobian, updated, jacobian)))
