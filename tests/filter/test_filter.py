from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import chi2

from relnav_filter.core import ukf
from relnav_geometry.measurements import NAMELESS, PLACED

from support import DATA, Trial

PRIOR = {"truth.draw_prior": True}
FLIP = np.array([3, 2, 1, 0, 7, 6, 5, 4, 9, 8, 11, 10, 13, 12, 15, 14, 17, 16])


def assert_tracks(trial, start, metres=0.02, degrees=0.15):
    assert set(trial.modes[start:]) == {"tracking"}
    assert trial.metres[start:].max() < metres
    assert trial.degrees[start:].max() < degrees
    assert np.mean(trial.z[start:] ** 2) < 2.5


def test_the_camera_alone_acquires_after_several_frames_and_no_sooner():
    trial = Trial({"duration_s": 100})
    assert 4 < trial.modes.index("tracking") < 10
    assert all(e.state is None for e in trial.estimates if e.mode == "acquiring")
    assert_tracks(trial, 70)
    quaternions = np.array([e.state[6:10] for e in trial.estimates[10:]])
    assert (np.sum(quaternions[1:] * quaternions[:-1], axis=1) > 0).all()


def test_the_dark_is_an_eclipse_and_a_silent_camera_is_not():
    trial = Trial({"duration_s": 100, "truth.dark_spans_s": [[30, 50]], "truth.silent_spans_s": [[70, 90]]})
    assert [e.t for e in trial.estimates if e.eclipse] == list(range(30, 50))
    assert [trial.modes[t] for t in (29, 40, 50, 80, 90)] == [
        "tracking",
        "coasting",
        "tracking",
        "coasting",
        "tracking",
    ]
    assert (trial.estimates[80].cause, trial.estimates[80].outage_s) == ("camera/image_raw is silent", 11)


def test_the_lidar_carries_the_dark_and_the_backlit_minutes():
    changes = {"duration_s": 100, "truth.dark_spans_s": [[60, 101]], "truth.lidar.works_in_dark": True}
    trial = Trial(changes, clouds=True, spoil=lambda t, c: c.take([]) if t >= 30 else c)
    assert [(trial.modes[t], trial.estimates[t].eclipse) for t in (50, 90)] == [
        ("lidar_only", False),
        ("lidar_only", True),
    ]
    assert trial.metres[40:].max() < 0.005
    assert trial.figures["bias_m"] == pytest.approx(0.1, abs=0.005)


def test_depths_are_not_fused_beside_the_cloud_they_came_from():
    def covariance(depths, clouds):
        def spoil(t, corners):
            return corners if depths and t > 10 else replace(corners, depth_m=np.full(len(corners), np.nan))

        return Trial({"duration_s": 15}, clouds=clouds, depths=True, spoil=spoil).estimates[-1].covariance

    assert np.array_equal(covariance(True, True), covariance(False, True))
    assert not np.array_equal(covariance(True, False), covariance(False, False))


@pytest.mark.parametrize("error_m", [0.01, 0.03])
def test_a_mesh_that_is_not_the_real_shape_yields_to_the_camera_and_widens_the_covariance_in_the_dark(envisat, error_m):
    mesh = envisat.mesh
    moved, shifts = mesh.vertices.copy(), np.random.default_rng(4).normal(size=(len(mesh.finish), 3)) * error_m
    shifts[2] = shifts[1]  # the array's two sides
    moved[mesh.faces] += shifts[mesh.part, None]
    dark = {"truth.dark_spans_s": [[200, 601]], "truth.lidar.works_in_dark": True}
    trial = Trial({"duration_s": 400, **dark}, clouds=True, mesh=replace(mesh, vertices=moved))
    assert trial.metres[100:200].mean() < 0.01 + error_m
    assert trial.estimates[400].sigmas[[0, 2]].min() > 2 * trial.estimates[199].sigmas[[0, 2]].min()
    assert np.mean(trial.z[100:] ** 2, axis=0).max() < 4
    assert trial.figures["widenings"] == 0


def test_outliers_are_gated_one_by_one():
    rng = np.random.default_rng(2)
    trial = Trial(
        {"duration_s": 120}, spoil=lambda t, c: replace(c, pixels=c.pixels + 40 * (rng.random((len(c), 1)) < 0.2))
    )
    assert_tracks(trial, 70)


def test_a_few_flipped_frames_neither_start_nor_capture_the_filter():
    trial = Trial(
        {"duration_s": 100}, spoil=lambda t, c: replace(c, marker=FLIP[c.marker]) if t < 3 or 60 <= t < 68 else c
    )
    assert np.nanmax(trial.degrees) < 1
    assert_tracks(trial, 69)


@pytest.mark.parametrize(
    "event",
    [
        {"truth.burns": [{"at_s": 200, "delta_v_m_s": [0.006, 0.006, 0], "announced": False}]},
        {"truth.spin_changes": [{"at_s": 200, "delta_rate_rad_s": [0.005, 0, 0]}]},
        {"truth.spin_changes": [{"at_s": 190, "delta_rate_rad_s": [0, 0.04, 0]}], "truth.dark_spans_s": [[180, 240]]},
    ],
    ids=["unannounced burn", "change of spin", "change of spin in the dark"],
)
def test_the_data_is_believed_after_a_surprise(event):
    trial = Trial({"duration_s": 320, **event})
    assert_tracks(trial, 290)
    assert any(e.cause.startswith(("widened", "reacquired")) for e in trial.estimates[200:])
    assert not any(e.cause for e in trial.estimates[20:180])
    stubborn = Trial({"duration_s": 320, "filter.recover": False, **event})
    assert stubborn.metres[-1] > 0.1 or stubborn.degrees[-1] > 1


def test_the_covariance_holds_from_the_second_that_a_burn_is_noticed():
    burn = {"at_s": 150, "duration_s": 15, "delta_v_m_s": [0.01, 0.01, 0], "announced": False}
    trial = Trial({"duration_s": 190, "truth.burns": [burn]}, clouds=True)
    noticed = next(int(e.t) for e in trial.estimates if e.cause.startswith("widened"))
    assert 150 < noticed < 158
    assert trial.nees[noticed:].max() < 3


def test_a_passing_mistake_of_the_detector_costs_none_of_what_was_learnt():
    def run(shift_px):
        return Trial({"duration_s": 280}, spoil=lambda t, c: replace(c, pixels=c.pixels + shift_px * (250 <= t < 254)))

    misled, clean = run(8), run(0)
    assert misled.figures["widenings"] > 0
    assert misled.estimates[-1].sigmas == pytest.approx(clean.estimates[-1].sigmas, rel=0.3)


def test_an_announced_burn_and_slew_need_no_recovery():
    events = {
        "truth.burns": [{"at_s": 80, "delta_v_m_s": [0.03, 0, 0.03]}],
        "truth.slews": [{"at_s": 90, "turn_deg": [0, 20, 5]}],
    }
    trial = Trial({"duration_s": 130, "truth.chaser.burn_error": 0.02, **events})
    assert_tracks(trial, 70)
    assert trial.figures["widenings"] == 0


def test_ten_orbits_without_data_end_in_lost_and_never_in_nan():
    trial = Trial({"duration_s": 20, **PRIOR})
    estimates = [trial.filter.estimate(t) for t in np.arange(30.0, 60100, 100)]
    assert list(dict.fromkeys(e.mode for e in estimates)) == ["coasting", "lost"]
    assert all((e.state is None) if e.mode == "lost" else np.isfinite(e.covariance).all() for e in estimates)


@pytest.mark.parametrize(("step", "mode"), [("update", "tracking"), ("predict", "lost")])
def test_a_step_that_fails_is_counted_and_never_published(monkeypatch, step, mode):
    def fail(*_):
        raise ukf.NumericalError

    def spoil(t, corners):
        monkeypatch.undo()
        if t == 20:
            monkeypatch.setattr(ukf.Unscented, step, fail)
        return corners

    trial = Trial({"duration_s": 40}, spoil=spoil)
    assert (trial.modes[20], trial.estimates[20].state is None) == (mode, mode == "lost")
    assert trial.estimates[19].figures["repairs"] == 0 < trial.estimates[20].figures["repairs"]
    assert_tracks(trial, 35, metres=0.05, degrees=0.3)


def test_a_lost_target_is_acquired_again():
    trial = Trial({"duration_s": 360, "truth.dark_spans_s": [[10, 300]], "filter.lost_attitude_deg": 3})
    assert trial.modes[299] == "lost"
    assert_tracks(trial, 340, degrees=0.2)


@pytest.mark.parametrize("stated", [True, False], ids=["5 % wrong", "none at all"])
def test_the_inertia_is_learnt(tmp_path, envisat, stated):
    (path := tmp_path / "target.yaml").write_text(
        f"markers_m: {dict(zip(envisat.marker_names, envisat.markers_m.tolist(), strict=True))}"
    )
    unknown = {"target": str(path), "truth.inertia_kg_m2": envisat.inertia_kg_m2.tolist(), "filter.inertia_kg_m2": None}
    trial = Trial({"duration_s": 900, **({} if stated else unknown)}, scenario="eclipse")
    learnt = [trial.figures[f"inertia_{term}"] for term in ("xx", "yy", "zz")]
    assert learnt == pytest.approx(envisat.inertia_kg_m2.diagonal() / np.trace(envisat.inertia_kg_m2), rel=2e-3)
    assert_tracks(trial, 600)


def test_the_whole_covariance_holds_in_an_outage_that_begins_while_the_inertia_is_being_learnt():
    trial = Trial({"duration_s": 400, "truth.dark_spans_s": [[100, 401]]}, scenario="eclipse", sigma_px=0.1)
    assert trial.degrees[100:].max() > 3
    assert trial.nees[100:].max() < chi2.ppf(0.999, 12) / 12


def test_a_pure_spin_leaves_the_inertia_wide():
    spin = {"target": str(DATA / "box_blackout/target.yaml"), "orbit": None, "truth.rate_rad_s": [0, 0, 0.05]}
    tensors = {
        "truth.inertia_kg_m2": np.diag([1e3, 2.4e3, 3e3]).tolist(),
        "filter.inertia_kg_m2": np.diag([1.05e3, 2.3e3, 3e3]).tolist(),
    }
    trial = Trial({"duration_s": 1500, **spin, **tensors})
    assert trial.figures["sd_inertia_xx"] / trial.figures["inertia_xx"] > 0.02
    assert abs(trial.figures["inertia_xx"] - 1 / 6.4) < 3 * trial.figures["sd_inertia_xx"]


@pytest.mark.parametrize("sigma_px", [0.1, 3.0])
def test_another_sensors_noise_is_learnt(sigma_px):
    trial = Trial({"duration_s": 300}, sigma_px=sigma_px)
    assert trial.figures["pixel_scale"] ** 0.5 == pytest.approx(sigma_px, rel=0.15)
    assert 0.2 < np.mean(trial.z[150:] ** 2) < 2.5


def test_errors_correlated_in_time_do_not_make_the_filter_overconfident():
    def run(changes):
        rng, drift = np.random.default_rng(3), np.zeros((18, 2))

        def spoil(t, corners):
            drift[:] = 0.9 * drift + np.sqrt(1 - 0.81) * rng.normal(size=(18, 2))
            return replace(corners, pixels=corners.pixels + drift[corners.marker])

        return np.mean(Trial({"duration_s": 900, **changes}, sigma_px=0.1, spoil=spoil).z[200:] ** 2)

    assert run({}) < 2 < run({"filter.model_correlation": False, "filter.recover": False, "filter.gate": False})


def test_a_fast_cameras_slow_errors_do_not_hide_behind_its_white_ones():
    rng, drift, kept = np.random.default_rng(3), np.zeros((18, 2)), np.exp(-1 / 20 / 1.5)

    def spoil(t, corners):
        drift[:] = kept * drift + 0.5 * np.sqrt(1 - kept**2) * rng.normal(size=(18, 2))
        return replace(corners, pixels=corners.pixels + drift[corners.marker])

    trial = Trial({"duration_s": 60, "camera.rate_hz": 20, "lidar.enabled": False}, sigma_px=0.5, spoil=spoil)
    assert 0.2 < np.mean(trial.nees[10:]) < 2


def test_the_papers_shake_is_taken_as_common_to_the_frame():
    trial = Trial({"duration_s": 400}, scenario="paper")
    assert_tracks(trial, 200, metres=0.03, degrees=0.5)


@pytest.mark.parametrize(
    "variant",
    [
        {},
        {"r_adaptation": "none", "q_adaptation": "repaired"},
        {"measurement": "points", "lidar_bias": False, "q_adaptation": "variational"},
        {"q_adaptation": "manual", "manual_spans_s": [[100, 120]], "markers": list("ABCDEFGH")},
    ],
    ids=str,
)
def test_the_papers_variants_track_nameless_corners_through_an_outage(variant):
    quiet = {
        "truth.lidar.bias_m": 0.1 * variant.get("lidar_bias", 1),
        "truth.dark_spans_s": [[100, 120]],
        "filter.prior.position_sigma_m": 1.0,
    }
    changes = {"duration_s": 200, **PRIOR, **quiet, "filter": {"preset": "paper", "learn_inertia": False, **variant}}
    trial = Trial(changes, depths=True, spoil=lambda t, c: replace(c, marker=np.full(len(c), NAMELESS)))
    assert trial.modes[110] == "coasting"
    assert_tracks(trial, 150, metres=0.03, degrees=0.2)
    assert (trial.estimates[110].figures["q_gain"] > 0.01) == (variant.get("q_adaptation") in ("repaired", "manual"))


def test_a_carried_target_is_followed_with_the_constant_rate_model():
    sphere = {"truth.inertia_kg_m2": np.eye(3).tolist(), "orbit": None, "truth.velocity_m_s": [0.01, 0, 0]}
    nudges = {"truth.spin_changes": [{"at_s": 40, "duration_s": 60, "delta_rate_rad_s": [-0.04, 0.02, 0]}]}
    trial = Trial({"duration_s": 120, "filter.motion": "constant_rate", **sphere, **nudges})
    assert_tracks(trial, 30, metres=0.04, degrees=0.3)
    assert trial.figures["widenings"] == 0


@pytest.mark.parametrize("push_m_s", [0.05, 0.15])
def test_a_carried_target_that_is_swung_far_harder_than_stated_is_followed_without_lag(push_m_s):
    pushes = {t: [push_m_s * np.cos(t), 0, push_m_s * np.sin(t)] for t in range(5, 30)}
    swings = [{"at_s": t, "duration_s": 1, "delta_v_m_s": push, "announced": False} for t, push in pushes.items()]
    carried = {"truth.inertia_kg_m2": np.eye(3).tolist(), "orbit": None, "filter.motion": "constant_rate"}
    trial = Trial({"duration_s": 30, "camera.rate_hz": 5, "truth.burns": swings, **carried})
    assert set(trial.modes[5:]) == {"tracking"}
    assert trial.figures["widenings"] <= 1
    assert 0.2 < np.mean(trial.nees[10:]) < 2


@pytest.mark.parametrize(("camera_hz", "lidar_hz", "duration_s"), [(5, 2, 20), (30, 7, 8), (0.1, 0.1, 200)])
def test_sensors_at_their_own_rates_are_each_used(camera_hz, lidar_hz, duration_s):
    trial = Trial({"duration_s": duration_s, "camera.rate_hz": camera_hz, "lidar.rate_hz": lidar_hz}, clouds=True)
    assert_tracks(trial, int(0.8 * duration_s), metres=0.01)
    assert (trial.figures["bias_m"], trial.figures["dropped"]) == pytest.approx((0.1, 0), abs=0.01)


def test_frames_that_share_one_noisy_fix_of_the_chaser_do_not_average_its_error_away():
    changes = {"duration_s": 60, "camera.rate_hz": 15, "truth.chaser.attitude_deg": 0.05, "lidar.enabled": False}
    trial = Trial(changes, fixes_each_second=True)
    assert set(trial.modes[5:]) == {"tracking"}
    assert 0.2 < np.mean(trial.nees[5:]) < 2


def test_corners_that_one_pose_placed_do_not_pass_for_precise_ones():
    """They agree with each other perfectly, and are all 3 px off together."""
    rng = np.random.default_rng(1)

    def placed(score):
        def spoil(t, corners):
            stated = np.tile(9 * np.eye(2), (len(corners), 1, 1))
            shifted = corners.pixels + 3 * rng.normal(size=2)
            return replace(corners, pixels=shifted, covariance_px=stated, score=np.full(len(corners), score))

        return Trial({"duration_s": 60}, sigma_px=0, spoil=spoil).figures["pixel_scale"]

    assert placed(1.0) < 0.2
    assert placed(PLACED) == pytest.approx(1)
