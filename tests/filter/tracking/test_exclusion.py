from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav_filter.estimate import from_status, status_values
from relnav_filter.saving.calibration_file import saved_calibration

from support import Trial


def frozen(sensor, start_s, end_s):
    """Give the option of `Trial` that repeats that sensor's reading between those times, with fresh noise."""
    kept, rng = {}, np.random.default_rng(5)

    def spoil(t, corners):
        kept["last"] = last = kept["last"] if start_s < t < end_s else corners
        return replace(last, pixels=last.pixels + 0.2 * rng.normal(size=last.pixels.shape))

    def bend(t, points):
        kept["last"] = last = kept["last"] if start_s < t < end_s else points
        return last + 0.003 * rng.normal(size=last.shape)

    return {"spoil": spoil} if sensor == "camera" else {"bend": bend}


@pytest.mark.parametrize("alone", [False, True], ids=["beside the other", "alone"])
@pytest.mark.parametrize(("sensor", "other", "title"), [("camera", "lidar", "camera"), ("lidar", "camera", "LiDAR")])
def test_a_frozen_sensor_is_named_shut_out_and_taken_back(sensor, other, title, alone):
    changes = {"duration_s": 75, f"{other}.enabled": not alone}
    trial = Trial(changes, clouds=True, **frozen(sensor, 30, 60))
    assert {estimate.excluded for estimate in trial.estimates[37:60]} == {(sensor,)}
    assert all(estimate.warning.startswith(f"the {title} is frozen") for estimate in trial.estimates[37:60])
    assert from_status(status_values(trial.estimates[50])).excluded == (sensor,)
    assert np.abs(trial.z[10:]).max() < 5
    assert trial.modes[50] == ("coasting" if alone else "lidar_only" if sensor == "camera" else "tracking")
    assert not any(estimate.excluded or estimate.warning for estimate in trial.estimates[:31] + trial.estimates[70:])
    assert not trial.estimates[-1].outage


def test_a_target_that_is_really_brought_to_rest_is_followed():
    stop = [{"at_s": 40, "duration_s": 40, "delta_rate_rad_s": [0, 0, -0.04]}]
    spin = {"truth.inertia_kg_m2": np.eye(3).tolist(), "filter.inertia_kg_m2": np.eye(3).tolist(), "orbit": None}
    trial = Trial({"duration_s": 120, "truth.rate_rad_s": [0, 0, 0.04], "truth.spin_changes": stop, **spin})
    assert not any(estimate.excluded for estimate in trial.estimates)
    assert trial.degrees[100:].max() < 0.3


def test_a_knock_past_the_physical_bounds_is_not_calibrated_away():
    knock = Rotation.from_rotvec([11, 0, 0], degrees=True)
    trial = Trial({"duration_s": 70}, clouds=True, bend=lambda t, points: knock.apply(points) if t >= 30 else points)
    assert all("LiDAR" in estimate.warning for estimate in trial.estimates[42:])
    assert abs(trial.figures["lidar_ry_rad"]) < 0.002
    assert np.abs(trial.z[10:]).max() < 5


def test_a_mount_outside_the_physical_bounds_is_never_saved():
    trial = Trial({"duration_s": 10}, clouds=True)
    assert "lidar_shift_m" in saved_calibration(trial.figures, trial.world)["filter"]["calibration"]
    saved = saved_calibration(trial.figures | {"lidar_y_m": 5.0}, trial.world)["filter"]["calibration"]
    assert not any(key.startswith(("lidar_shift", "lidar_turn", "lidar_clock")) for key in saved)
