import numpy as np
import pytest

from relnav import load_scenario, simulate

SMALL = {"width": 160, "height": 120, "cx": 80, "cy": 60}


def first_reading(range_m, changes):
    truth = {"position_m": [0, -range_m, 0], "sun_phase_deg": 30, "image": {"read_noise": 0, "exposure": 0.5}}
    return next(simulate(load_scenario("demo", {"camera": SMALL, "truth": truth, **changes})))


def test_a_target_of_a_few_pixels_fades_with_the_square_of_its_range():
    near, far = (first_reading(range_m, {"lidar.enabled": False}).image.sum(dtype=float) for range_m in (800, 8000))
    assert far > 0
    assert near / far == pytest.approx(100, rel=0.15)


def test_a_lidar_has_no_return_from_past_its_reach():
    whole, cut = (first_reading(31, {"truth.lidar.reach_m": reach_m}).cloud for reach_m in (None, 30))
    assert np.linalg.norm(whole, axis=1).max() > 32
    assert 29 < np.linalg.norm(cut, axis=1).max() < 30.3
