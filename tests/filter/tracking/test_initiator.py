from dataclasses import replace

import numpy as np
import pytest

from relnav import load_scenario
from relnav_filter.filter import Filter
from relnav_filter.sensors.lidar.sensor import CloudReading

from strangers import KINDS, clouds_without_target
from support import Trial


def test_clouds_alone_start_a_track_that_is_never_flipped():
    trial = Trial({"duration_s": 40}, scenario="lidar", clouds=True)
    assert set(trial.modes[15:]) == {"lidar_only"}
    assert trial.estimates[-1].datum == "lidar"
    assert np.nanmax(trial.degrees) < 2
    assert np.nanmean(trial.z**2) < 2.5


def test_a_track_that_starts_in_the_dark_meets_the_dawn_without_a_jump():
    trial = Trial({"duration_s": 50, "truth.dark_spans_s": [[0, 30]]}, scenario="eclipse", clouds=True)
    assert (trial.modes[20], trial.modes[32]) == ("lidar_only", "tracking")
    assert np.nanmax(abs(trial.z)) < 4


def test_the_lidar_reacquires_in_the_dark():
    spin = [{"at_s": 35, "delta_rate_rad_s": [0, 0.05, 0]}]
    changes = {"truth.dark_spans_s": [[20, 200]], "truth.silent_spans_s": [[30, 70]], "truth.spin_changes": spin}
    trial = Trial({"duration_s": 100, **changes}, scenario="eclipse", clouds=True)
    assert (trial.modes[-1], trial.figures["acquisitions"]) == ("lidar_only", 2)
    assert trial.degrees[-1] < 0.2


@pytest.mark.parametrize("seed", [900, 901])
def test_a_wrong_first_pose_from_afar_delays_the_track_and_reveals_no_clock(seed):
    """Twelve seconds at 150 m can say next to nothing of a clock whose prior is 50 ms."""

    def rolled(t, corners):
        middle, (cosine, sine) = corners.pixels.mean(axis=0), (np.cos(0.25), np.sin(0.25))
        pixels = middle + (corners.pixels - middle) @ [[cosine, sine], [-sine, cosine]]
        return replace(corners, pixels=pixels) if t == 1 else corners

    far = {"duration_s": 12, "seed": seed, "truth.position_m": [0, -150, 0], "truth.pointing": "target"}
    sound, trial = (Trial(far, sigma_px=1.5, clouds=True, **options) for options in ({}, {"spoil": rolled}))
    assert trial.modes.index("tracking") > sound.modes.index("tracking")
    assert trial.figures["sd_lidar_clock_s"] > 0.04
    assert np.nanmax(abs(trial.z)) < 3


@pytest.mark.parametrize("kind", KINDS)
def test_clouds_with_no_target_in_them_start_no_track(envisat, kind):
    scenario = load_scenario("lidar")
    navigation = Filter(scenario.filter, envisat, scenario)
    for t, cloud in enumerate(clouds_without_target(kind, seed=900, count=8)):
        navigation.add("lidar", t, CloudReading(cloud, scenario.lidar))
        assert navigation.estimate(t).mode == "acquiring"
