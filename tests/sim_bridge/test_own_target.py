"""The simulator's own target, its size and its hinges' rates; and the time that an image takes."""

import numpy as np
import pytest
import yaml
from scipy.spatial.transform import Rotation

from relnav import InputError, load_scenario, simulate
from relnav_sim_bridge.flight import Flight
from relnav_sim_bridge.simulator import Simulator

SMALL = {"camera.width": 320, "camera.height": 240, "camera.fx": 320, "camera.fy": 320, "camera.cx": 160}
SMALL |= {"camera.cy": 120, "duration_s": 1, "truth.dark_spans_s": []}
EXACT = {"truth.lidar.noise_m": 0, "truth.lidar.bias_m": 0, "truth.lidar.missing": 0, "truth.lidar.false_returns": 0}


def last(target, changes):
    simulator = Simulator(load_scenario("demo", changes), target)
    return simulator, list(simulator.instants())[-1]


def first_reading(changes):
    return next(simulate(load_scenario("demo", SMALL | EXACT | changes)))


@pytest.fixture
def plate(tmp_path):
    """A white square of 4 m that faces the camera and the Sun, and slides across the image at 100 px a second."""
    path = tmp_path / "plate.yaml"
    path.write_text(yaml.safe_dump({"boxes": [{"size_m": [4, 0.001, 4], "centre_m": [0, 0, 0], "finish": "paint"}]}))
    truth = {"target": str(path), "position_m": [0, -16, 0], "velocity_m_s": [5, 0, 0], "sun_phase_deg": 0}
    truth |= {"rpy_rad": [0, 0, 0], "rate_rad_s": [0, 0, 0], "pointing": "lvlh"}
    return {f"truth.{key}": value for key, value in truth.items()}


def test_the_simulators_own_target_is_the_one_that_is_scanned(plate):
    assert first_reading(plate).cloud[:, 0] == pytest.approx(16, abs=0.01)


def test_markers_are_matched_to_the_stated_target_by_name(envisat, tmp_path):
    markers = {"D": [0, 0, 1], "A": [1, 0, 0], "B": [0, 1, 0], "other": [1, 1, 1]}
    craft = {"markers_m": markers, "boxes": [{"size_m": [2, 2, 2], "centre_m": [0, 0, 0]}]}
    (tmp_path / "craft.yaml").write_text(yaml.safe_dump(craft))
    (tmp_path / "scenario.yaml").write_text("truth: {target: craft.yaml}")
    true = Simulator(load_scenario(tmp_path / "scenario.yaml"), envisat).target
    assert true.markers_m[[0, 1, 3]].tolist() == [markers[name] for name in "ABD"]
    assert np.isnan(true.markers_m[2]).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"truth.target": "nowhere.yaml"}, r"truth\.target: .*nowhere"),
        ({"truth.shape.hinge_rate_deg_s": {"solar_aray": 1}}, r"hinge_rate_deg_s: .*solar_array"),
    ],
)
def test_a_wrong_name_is_refused_by_its_key(envisat, changes, message):
    with pytest.raises(InputError, match=message):
        last(envisat, changes)


def test_a_larger_target_further_away_gives_the_same_cloud_but_larger():
    near = first_reading({"truth.position_m": [0, -30, 0]})
    far = first_reading({"truth.position_m": [0, -36, 0], "truth.shape.scale": 1.2})
    assert far.cloud == pytest.approx(1.2 * near.cloud, abs=1e-3)


def test_a_hinge_turns_at_its_rate_until_it_meets_its_stop(envisat):
    turning = SMALL | {"truth.shape.hinge_deg.solar_array": 5, "truth.shape.hinge_rate_deg_s.solar_array": 30}
    (moving, now), (still, then) = (
        last(envisat, changes) for changes in (turning, SMALL | {"truth.shape.hinge_deg.solar_array": 35})
    )
    assert moving.true_figures(now)["hinge_solar_array_rad"] == pytest.approx(np.radians(35))
    assert moving.cloud(now).points_m == pytest.approx(still.cloud(then).points_m, abs=1e-4)
    assert moving.markers_seen(now) == pytest.approx(still.markers_seen(then))
    assert np.abs(moving.image(now).astype(int) - still.image(then)).mean() < 0.01
    assert moving.shape.figures(10)["hinge_solar_array_rad"] == pytest.approx(np.radians(80))


def test_each_marker_is_seen_where_it_is_at_its_rows_time(envisat):
    changes = {"duration_s": 1, "camera.readout_s": 0.03, "truth.rate_rad_s": [0.15, 0.15, 0.15]}
    simulator, now = last(envisat, changes | {"truth.shake": {"shift_px": 0, "roll_deg": 0}})
    camera, seen_m = simulator.world.camera, simulator.markers_seen(now)
    for marker_m, point_m, (_, v) in zip(envisat.markers_m, seen_m, camera.project(seen_m), strict=True):
        then = Flight(simulator.world, envisat).sample(np.array([1 + 0.03 * (np.clip(v, 0, 1279) / 1279 - 0.5)]))
        in_lvlh = then.relative[0, :3] + Rotation.from_quat(then.relative[0, 6:10]).apply(marker_m)
        assert point_m == pytest.approx(in_lvlh @ then.R_lvlh_body[0] @ camera.R_body_sensor, abs=1e-4)


@pytest.mark.parametrize("readout_s", [0.4, -0.4])
def test_a_rolling_shutter_shears_a_sliding_square(plate, readout_s):
    image = first_reading(plate | {"camera.readout_s": readout_s}).image
    top, middle, bottom = (np.flatnonzero(image[row] > 60).mean() for row in (90, 120, 150))
    assert middle == pytest.approx(160, abs=0.6)
    assert bottom - top == pytest.approx(100 * readout_s * 60 / 239, abs=1)


def test_an_exposure_spreads_an_edge_over_the_distance_that_it_moves(plate):
    sharp, blurred = (first_reading(plate | {"truth.image.exposure_s": s}).image[120] / 255 for s in (0, 0.12))
    assert blurred.sum() == pytest.approx(sharp.sum(), rel=0.01)
    assert np.count_nonzero(blurred > 0.03) - np.count_nonzero(sharp > 0.03) == pytest.approx(12, abs=2)
