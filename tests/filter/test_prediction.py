import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import load_scenario
from relnav_filter.filter import Filter
from relnav_filter.frames import frame_poses
from relnav_filter.prediction import forecast
from relnav_geometry.target import BodyFrame


def spinning(envisat, horizon_s=120, rate_sigma_rad_s=1e-6):
    """In free space, at 0.05 rad/s about z."""
    prior = {"position_m": [0, -30, 0], "rate_rad_s": [0, 0, 0.05], "rate_sigma_rad_s": rate_sigma_rad_s}
    prior |= {"attitude_sigma_rad": 1e-4, "velocity_sigma_m_s": 1e-4}
    settings = {"prior": prior, "motion": "constant_rate", "spin_noise": 1e-7, "acceleration_noise": 1e-7}
    scenario = load_scenario("demo", {"orbit": None, "filter": settings, "filter.prediction_horizon_s": horizon_s})
    navigation = Filter(scenario.filter, envisat, scenario)
    navigation.estimate(0.0)
    return navigation


def test_the_launch_adapter_of_a_spinning_target_goes_round_a_circle(envisat):
    ahead = forecast(spinning(envisat), envisat)
    angle = 0.05 * np.array(ahead.ahead_s)
    circle = np.column_stack([4.35 * np.cos(angle), 4.35 * np.sin(angle) - 30, np.full(len(angle), -0.1)])
    assert ahead.frames["launch_adapter"].position_m == pytest.approx(circle, abs=1e-3)
    assert [row[:2] for row in ahead.rows()] == [["launch_adapter", s] for s in range(0, 121, 10)]


def test_a_path_ends_at_the_prediction_for_its_last_time(envisat):
    navigation = spinning(envisat)
    assert navigation.forecast([0, 8, 90])[-1].covariance == pytest.approx(navigation.predict(90).covariance, abs=1e-15)


def test_a_forecast_ends_early_where_it_is_too_wide_to_use_and_can_be_switched_off(envisat):
    assert 20 <= forecast(spinning(envisat, rate_sigma_rad_s=0.01), envisat).ahead_s[-1] <= 28  # 15 degrees
    assert forecast(spinning(envisat, horizon_s=0), envisat) is None


def test_a_frames_covariance_is_that_of_sampled_poses():
    rng, attitude = np.random.default_rng(0), Rotation.from_euler("xyz", [0.3, -1, 2])
    root = rng.normal(size=(12, 12)) * 1e-3
    errors = rng.normal(size=(40_000, 12)) @ root.T
    frame, state = BodyFrame(position_m=(4, -1, 2), rpy_deg=(0, 90, 0)), np.r_[np.zeros(6), attitude.as_quat(), 0, 0, 0]
    moved = errors[:, :3] + (Rotation.from_rotvec(errors[:, 6:9]) * attitude).apply(frame.position_m)
    sampled, poses = (
        np.cov(np.hstack([moved, errors[:, 6:9]]).T),
        frame_poses(frame, state[None], (root @ root.T)[None]),
    )
    assert poses.covariance[0] == pytest.approx(sampled, abs=0.02 * sampled.max())
    assert Rotation.from_quat(poses.quaternion[0]).apply([0, 0, 1]) == pytest.approx(attitude.apply([1, 0, 0]))
