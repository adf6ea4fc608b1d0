"""Model predictive control about a reference path, as one small dense QP for DAQP.

The unknowns are the accelerations less the reference's. At each node the craft is replaced by the plane that touches
it nearest to the reference there, at the attitude that is predicted for that time.
"""

import numpy as np
from scipy.linalg import block_diag

from relnav_dynamics import hill
from relnav_guidance.situation import Situation
from relnav_io.arrays import Array

_STEPS_S = np.array([1, 1, 1, 2, 2, 2, 3, 4, 6, 8])
"""They lengthen, so that ten of them see half a minute ahead."""
_ENDS = np.cumsum(_STEPS_S)
_BANDWIDTH_RAD_S = 0.3
"""A twentieth of the rate of control. An error of 3 % in the thrust of a hold then costs under a centimetre."""
_UNBOUNDED = 1e30
_SOLVED = 1


class Mpc:
    def __init__(self, n: float, most_m_s2: float) -> None:
        import daqp  # only now, so that a campaign which flies nothing does not load it

        self._solve = daqp.solve
        self._most_m_s2 = most_m_s2
        self._one_step = hill.transition(n, 1.0)
        self._free = hill.transition(n, _ENDS)
        """From the present error to the error at each node."""
        self._forced = np.zeros((len(_ENDS), 6, 3 * len(_ENDS)))
        """From the unknowns to the same."""
        for k, gain in enumerate(hill.held_thrust(n, _STEPS_S)):
            self._forced[k:, :, 3 * k : 3 * k + 3] = hill.transition(n, _ENDS[k:] - _ENDS[k]) @ gain
        weights = np.outer(_STEPS_S, np.repeat([_BANDWIDTH_RAD_S**4, _BANDWIDTH_RAD_S**2], 3))
        weighted = self._forced * weights[:, :, None]
        self._hessian = np.einsum("kiu,kiv->uv", weighted, self._forced) + np.diag(np.repeat(_STEPS_S, 3))
        self._gradient = np.einsum("kiu,kij->uj", weighted, self._free)

    def acceleration(self, now: Situation, reference: Array, R_lvlh_body: Array, room_m: float) -> Array | None:
        """Give the one for the next second, in `lvlh`. None if no thrust keeps that room, or the solver fails."""
        error = now.chaser - reference[0]
        starts = _ENDS - _STEPS_S
        nominal_m_s2 = reference[starts + 1, 3:] - reference[starts] @ self._one_step[3:].T
        in_body_m_s2 = (nominal_m_s2 @ R_lvlh_body).ravel()
        distances_m, away = now.distances(reference[_ENDS, :3], _ENDS)
        unforced_m = distances_m + np.einsum("ki,kij,j->k", away, self._free[:, :3], error)

        rows = np.vstack(
            [block_diag(*[R_lvlh_body.T] * len(_ENDS)), np.einsum("ki,kiu->ku", away, self._forced[:, :3])]
        )
        lower = np.concatenate([-self._most_m_s2 - in_body_m_s2, room_m - unforced_m])
        upper = np.concatenate([self._most_m_s2 - in_body_m_s2, np.full(len(_ENDS), _UNBOUNDED)])
        changes_m_s2, _, status, _ = self._solve(self._hessian, self._gradient @ error, rows, upper, lower)
        if status != _SOLVED or not np.isfinite(changes_m_s2).all():
            return None
        return np.asarray(nominal_m_s2[0] + changes_m_s2[:3])
