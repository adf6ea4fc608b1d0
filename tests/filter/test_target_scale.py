"""A target that is not the size of its mesh."""

from importlib.resources import files

import numpy as np
import pytest

from relnav_filter.core.smoother import smooth
from relnav_filter.pipeline import Pipeline

from support import Trial

LIDAR_ALONE = {"camera.enabled": False}


@pytest.mark.parametrize(("scale", "changes"), [(0.8, {}), (1.03, {}), (1.2, LIDAR_ALONE)])
def test_a_lidar_finds_the_size_and_allows_for_its_own_scale(scale, changes):
    trial = Trial(changes | {"duration_s": 25, "truth.shape.scale": scale}, clouds=True)
    assert trial.figures["target_scale"] == pytest.approx(scale, rel=0.003)
    assert 0.0018 < trial.figures["sd_target_scale"] / scale < 0.003
    assert trial.metres[-1] < 0.003 * 31
    assert np.nanmax(np.abs(trial.z)) < 5
    assert "the target's size is" in trial.estimates[-1].cause


def test_a_size_that_the_first_clouds_confirmed_is_not_changed_for_a_later_fault():
    trial = Trial({"duration_s": 25}, clouds=True, bend=lambda t, points: points * (1.05 if t > 12 else 1))
    assert not any("target_scale" in estimate.figures for estimate in trial.estimates)


def test_with_a_camera_alone_a_stated_sigma_widens_the_range_and_the_frames(tmp_path):
    path = tmp_path / "craft.yaml"
    path.write_text((files("relnav_geometry") / "targets/envisat.yaml").read_text() + "scale_sigma: 0.03\n")
    trial = Trial({"duration_s": 60, "lidar.enabled": False, "target": str(path), "truth.shape.scale": 1.03})
    last = trial.estimates[-1]
    assert last.figures["sd_target_scale"] == pytest.approx(0.03, rel=0.15)
    assert np.nanmax(np.abs(trial.z)) < 4
    for name in ("target", "launch_adapter"):
        pose, covariance = last.frame(name)
        assert np.sqrt(covariance[:3, :3].trace()) == pytest.approx(0.03 * np.linalg.norm(pose[:3]), rel=0.15)


def test_a_size_that_was_found_is_smoothed_back_and_survives_a_checkpoint(envisat, tmp_path):
    trial = Trial({"duration_s": 25, "truth.shape.scale": 1.03}, clouds=True, smoothing=True)
    first = trial.filter.with_belief(trial.estimates[12], smooth(trial.states[12:])[0])
    assert first.figures["target_scale"] == pytest.approx(1.03, rel=0.003)

    trial.pipeline.save(tmp_path / "state.json")
    resumed = Pipeline(trial.world, envisat)
    resumed.resume(tmp_path / "state.json")
    later, unbroken = (pipeline.estimate(26 * 10**9) for pipeline in (resumed, trial.pipeline))
    assert later.state == pytest.approx(unbroken.state)
    assert later.figures["target_scale"] == pytest.approx(unbroken.figures["target_scale"])
