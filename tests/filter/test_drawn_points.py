import numpy as np
from scipy.spatial.transform import Rotation

from relnav_filter.publishing.view import latest_points

from support import Trial


def test_corners_without_a_depth_are_drawn_on_the_target(envisat):
    trial = Trial({"duration_s": 20, "lidar.enabled": False})
    estimate = trial.estimates[-1]
    _, drawn, _ = latest_points(trial.filter, estimate)
    markers_m = estimate.state[:3] + Rotation.from_quat(estimate.state[6:10]).apply(envisat.markers_m.copy())
    assert np.isnan(trial.filter.sensors["camera"].seen.depth_m).all()
    assert len(drawn) >= 5
    assert np.linalg.norm(drawn[:, None] - markers_m, axis=2).min(axis=1).max() < 0.1
