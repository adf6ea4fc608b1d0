import numpy as np
import pytest
import yaml

from relnav import InputError, load_scenario
from relnav_filter.filter import Filter
from relnav_filter.saving.calibration_file import saved_calibration

from support import Trial

LENSES = {
    "camera.fx": 1100,
    "camera.fy": 1100,
    "cameras.narrow": {"fx": 1900, "fy": 1500, "position_m": [0.3, 0, 0.1]},
    "lidar.enabled": False,
}
EXACT_DATUM = {
    "lidar_shift_m": [0, 0, 0],
    "lidar_turn_deg": [0, 0, 0],
    "shadow_turn_deg": [0, 0, 0],
    "lidar_clock_s": 0,
}
LIDARS = {"camera.enabled": False, "lidars.second": {"position_m": [-0.4, 0, 0.3]}, "truth.rig": EXACT_DATUM}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def jumps(trial):
    """Give each second's change of the error, in the sigmas of the second before."""
    sigmas = np.array([estimate.sigmas for estimate in trial.estimates])[:, [0, 1, 2, 6, 7, 8]]
    return np.abs(np.diff(trial.z * sigmas, axis=0) / sigmas[:-1])


@pytest.mark.parametrize(
    ("rig", "first", "mode"),
    [(LENSES, "camera", "tracking"), (LIDARS, "lidar", "lidar_only")],
    ids=["cameras", "LiDARs"],
)
@pytest.mark.parametrize("seed", [901, 902])
def test_the_second_sensor_carries_on_when_the_first_falls_silent(rig, first, mode, seed):
    silent = {"duration_s": 80, "seed": seed, "truth.sensor_silent_spans_s": {first: [[45, 100]]}}
    trial = Trial({**rig, **silent, "truth.rig.focal_scale_sigma": 0}, scenario="field", clouds=True)
    assert set(trial.modes[15:]) == {mode}
    assert trial.estimates[-1].cause.startswith(f"{first}/")
    assert not any(estimate.warning for estimate in trial.estimates)
    assert jumps(trial)[40:].max() < 4
    assert 0.05 < np.mean(trial.z[45:] ** 2) < 2.5


def test_two_cameras_beat_either():
    def errors(**off):
        tumbling = {"duration_s": 80, "truth.rpy_rad": None, "truth.rate_rad_s": None}
        trials = [Trial({**LENSES, **off, **tumbling, "seed": seed}) for seed in range(901, 907)]
        return np.array([rms([trial.metres[20:] for trial in trials]), rms([trial.degrees[20:] for trial in trials])])

    both = errors()
    assert (both < errors(**{"camera.enabled": False})).all()
    assert (both < errors(**{"cameras.narrow.enabled": False})).all()


def test_a_further_camera_is_calibrated_against_the_datum_and_saved(tmp_path, envisat):
    rig = {**LENSES, "truth.rig.focal_scale_sigma": 0}
    trial = Trial({**rig, "duration_s": 90}, scenario="field")
    true = {name: value for name, value in trial.true_figures[-1].items() if name.startswith("narrow_")}
    assert len(true) == 8
    assert max(abs(trial.figures[name] - value) / trial.figures[f"sd_{name}"] for name, value in true.items()) < 3.5
    assert trial.figures["sd_narrow_rx_rad"] < 0.2 * 0.005
    assert trial.figures["narrow_corners_used"] > 10

    (path := tmp_path / "calibration.yaml").write_text(yaml.safe_dump(saved_calibration(trial.figures, trial.world)))
    again = Trial({**rig, "duration_s": 8, "filter.calibration_file": str(path)}, scenario="field")
    assert again.figures["narrow_rx_rad"] == pytest.approx(true["narrow_rx_rad"], abs=2e-3)
    assert again.figures["sd_narrow_focal_scale"] < 0.5 * trial.estimates[8].figures["sd_narrow_focal_scale"]
    other = load_scenario("field", {"cameras.tele": {}, "filter.calibration_file": str(path)})
    with pytest.raises(InputError, match=r"sensors.narrow: no further sensor has that name"):
        Filter(other.filter, envisat, other)


def test_a_knock_to_one_of_two_lidars_is_laid_at_its_door():
    turn = np.array([[1, -0.01, 0], [0.01, 1, 0], [0, 0, 1]])
    count = iter(range(10**6))

    def knock(t, points):  # the clouds of one instant come in the order of the scenario
        return points @ turn if next(count) % 2 and t >= 30 else points

    trial = Trial({"duration_s": 45, "lidars.second": {"position_m": [-0.4, 0, 0.3]}}, clouds=True, bend=knock)
    assert trial.estimates[33].warning.startswith("the LiDAR 'second' disagrees with the")
    assert trial.estimates[38].cause.startswith("widened to follow the data: a knock to the LiDAR 'second'")
    assert trial.figures["second_rz_rad"] == pytest.approx(0.01, abs=0.002)
    assert abs(trial.figures["lidar_rz_rad"]) < 0.001
    assert np.nanmax(abs(trial.z)) < 4.5


SLEW = {
    "duration_s": 170,
    "truth.chaser.silent_spans_s": [[60, 160]],
    "truth.slews": [{"at_s": 55, "duration_s": 100, "turn_deg": [6, 20, 5]}],
    "truth.chaser.attitude_deg": 0.003,
}


@pytest.mark.parametrize("bias_deg_h", [1, 1000], ids=["a fibre gyro", "a MEMS gyro"])
def test_a_gyro_bridges_a_silent_odometry_through_a_slew(bias_deg_h):
    gyro = {"imu.gyro": True, "truth.rig.gyro_bias_deg_h": [bias_deg_h, -bias_deg_h, bias_deg_h]}
    trials = [Trial({**SLEW, **gyro, "seed": seed}) for seed in (901, 902)]
    for trial in trials:
        assert set(trial.modes[10:]) == {"tracking"}
        assert rms(trial.degrees[60:160]) < 0.05
        assert (
            abs(trial.figures["gyro_y_rad_s"] - trial.true_figures[-1]["gyro_y_rad_s"])
            < 3 * trial.figures["sd_gyro_y_rad_s"]
        )
        assert trial.figures["sd_gyro_y_rad_s"] < np.radians(1 / 3600)
    assert 0.1 < np.mean([trial.z[60:160] ** 2 for trial in trials]) < 2.5
    assert ("the gyro has a bias of 17" in trials[0].estimates[-1].cause) == (bias_deg_h == 1000)


def test_a_gyro_that_falls_silent_too_leaves_the_chasers_turn_to_be_seen_through_the_target():
    trial, bridged = (Trial({**SLEW, "imu.gyro": True}, rates_until_s=until_s) for until_s in (100, 200))
    assert trial.estimates[159].sigmas[6:9].max() > 1.5 * bridged.estimates[159].sigmas[6:9].max()
    assert set(trial.modes[10:]) == {"tracking"}
    assert np.nanmax(abs(trial.z)) < 4.5
