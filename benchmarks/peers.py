"""The 13-state filter's models in NumPy, for FilterPy and Stone Soup. The attitude is a set of MRPs."""

from datetime import datetime, timedelta

import numpy as np
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from stonesoup.models.base import GaussianModel
from stonesoup.models.measurement.base import MeasurementModel
from stonesoup.models.transition.base import TransitionModel
from stonesoup.predictor.kalman import UnscentedKalmanPredictor
from stonesoup.types.array import CovarianceMatrix, StateVector, StateVectors
from stonesoup.types.detection import Detection
from stonesoup.types.hypothesis import SingleHypothesis
from stonesoup.types.state import GaussianState
from stonesoup.updater.kalman import UnscentedKalmanUpdater

MU = 3.986004418e14


def cross(a, b):
    return np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def rotate(p, v):
    squared, once = (p * p).sum(axis=0), cross(p, v)
    return v + (4 * (1 - squared) * once + 8 * cross(p, once)) / (1 + squared) ** 2


class Models:
    """A circular orbit and no torque. Each takes one state, or a state a column."""

    def __init__(self, radius_m, inertia, markers_m, R_camera_lvlh, focal_px):
        self.radius, self.n, self.J, self.inverse = radius_m, (MU / radius_m**3) ** 0.5, inertia, np.linalg.inv(inertia)
        self.markers, self.R, self.focal = markers_m, R_camera_lvlh, focal_px

    def slope(self, s):
        (x, y, z, vx, vy, _), p, w, n, r = s[:6], s[6:9], s[9:12], self.n, self.radius
        pull = MU / ((r + x) ** 2 + y * y + z * z) ** 1.5
        frame = rotate(-p, np.array([0 * x, 0 * x, 0 * x + n]))
        turning = ((1 - (p * p).sum(axis=0)) * w + 2 * cross(p, w) + 2 * p * (p * w).sum(axis=0)) / 4
        spin = self.inverse @ cross(self.J @ (w + frame), w + frame) + cross(w, frame)
        return np.array(
            [
                *s[3:6],
                2 * n * vy + (n * n - pull) * (r + x),
                -2 * n * vx + (n * n - pull) * y,
                -pull * z,
                *turning,
                *spin,
                0 * x,
            ]
        )

    def move(self, s, dt=1.0):
        a = self.slope(s)
        b = self.slope(s + dt / 2 * a)
        c = self.slope(s + dt / 2 * b)
        return s + dt / 6 * (a + 2 * b + 2 * c + self.slope(s + dt * c))

    def see(self, s):
        markers = self.markers.T.reshape(3, -1, *[1] * (s.ndim - 1))
        x, y, z = np.tensordot(self.R, s[:3, None] + rotate(s[6:9, None], markers), 1)
        return np.stack([self.focal[0] * x / z, self.focal[1] * y / z, z + s[12]], axis=1).reshape(-1, *s.shape[1:])


def filterpy_step(models, x, P, Q, R):
    peer = UnscentedKalmanFilter(13, len(R), 1.0, models.see, models.move, MerweScaledSigmaPoints(13, 0.1, 2, 0))
    peer.Q, peer.R = Q, R

    def step(z):
        peer.x, peer.P = x.copy(), P.copy()
        peer.predict()
        peer.update(z)
        return peer.x

    return step


def stonesoup_step(models, x, P, Q, R):
    class Moving(TransitionModel, GaussianModel):
        ndim_state = 13

        def function(self, state, noise=False, **_):
            return models.move(np.asarray(state.state_vector, float)).view(StateVectors)

        def covar(self, **_):
            return CovarianceMatrix(Q)

    class Seeing(MeasurementModel, GaussianModel):
        ndim_meas = len(R)

        def function(self, state, noise=False, **_):
            return models.see(np.asarray(state.state_vector, float)).view(StateVectors)

        def covar(self, **_):
            return CovarianceMatrix(R)

    spread, start = {"alpha": 0.1, "beta": 2, "kappa": 0}, datetime(2026, 1, 1)
    predictor = UnscentedKalmanPredictor(Moving(), **spread)
    updater = UnscentedKalmanUpdater(Seeing(13, range(13)), **spread)

    def step(z):
        predicted = predictor.predict(GaussianState(StateVector(x), P, start), now := start + timedelta(seconds=1))
        return np.ravel(updater.update(SingleHypothesis(predicted, Detection(StateVector(z), now))).state_vector)

    return step
