"""A rolling shutter, and a hinge that turns."""

from dataclasses import replace

import numpy as np
import pytest

from relnav_filter.sensors.camera.frame import Frame

from support import Trial

ANGLE, RATE = "hinge_solar_array_rad", "hinge_solar_array_rad_s"
SPINNING = {"duration_s": 60, "lidar.enabled": False, "camera.readout_s": 0.03, "truth.rate_rad_s": [0.15, 0.15, 0.15]}


def test_a_stated_rolling_shutter_leaves_the_errors_within_their_sigmas():
    z = np.vstack([Trial(SPINNING | {"seed": seed}).z[20:] for seed in (901, 902)])
    assert 0.1 < np.mean(z**2) < 2


def test_a_rolling_shutter_that_is_not_modelled_shows_in_the_residuals(monkeypatch):
    modelled, of = Trial(SPINNING, sigma_px=0.1), Frame.of
    monkeypatch.setattr(Frame, "of", lambda corners, *rest: replace(of(corners, *rest), row_times_s=0 * corners.score))
    assert Trial(SPINNING, sigma_px=0.1).figures["pixel_scale"] > 1.5 * modelled.figures["pixel_scale"]


@pytest.mark.parametrize(("sensor", "rate_deg_s"), [("camera", 0.06), ("camera", -0.5), ("lidar", 0.06)])
def test_a_hinge_that_turns_is_followed(sensor, rate_deg_s):
    changes = {"camera.enabled": sensor == "camera", "lidar.enabled": sensor == "lidar", "duration_s": 40}
    trial = Trial(changes | {"truth.shape.hinge_rate_deg_s.solar_array": rate_deg_s}, clouds=sensor == "lidar")
    assert np.degrees(trial.figures[RATE]) == pytest.approx(rate_deg_s, rel=0.15)
    assert np.degrees(trial.figures[ANGLE]) == pytest.approx(40 * rate_deg_s, abs=0.3)
    assert np.count_nonzero(np.abs(trial.z).max(axis=1) > 5) <= 3
    assert not any(estimate.warning for estimate in trial.estimates)


def test_a_hinge_that_meets_its_stop_is_seen_to_stand():
    turning = {"truth.shape.hinge_deg.solar_array": 76, "truth.shape.hinge_rate_deg_s.solar_array": 0.1}
    figures = Trial({"duration_s": 100, "lidar.enabled": False} | turning).figures
    assert np.degrees([figures[ANGLE], 20 * figures[RATE]]) == pytest.approx([80, 0], abs=0.3)


def test_a_still_hinge_gets_no_rate():
    assert RATE not in Trial({"duration_s": 100, "lidar.enabled": False}).figures
