from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import relnav_perception
from relnav import load_scenario, simulate
from relnav_geometry.measurements import Corners, Scan
from relnav_geometry.pose import Pose, apart_rad
from relnav_geometry.sensors import Camera, Lidar
from relnav_io.errors import InputError
from relnav_perception.association import Associator, add_depths
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.heatmap_search import HeatMapSearch
from relnav_perception.camera.model import Model
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.refining import CornerFit, Refiner
from relnav_perception.camera.windows import Pyramid
from relnav_perception.settings import AssociatorSettings, DetectorSettings
from relnav_training.data.views import Conditions, random_picture
from relnav_training.evaluation import compare

MODEL = Path(relnav_perception.__file__).parent / "models/envisat.onnx"


@pytest.fixture(scope="module")
def detector(envisat):
    return Detector(envisat, DetectorSettings())


@pytest.mark.parametrize(
    "camera",
    [Camera(), Camera(width=1001, height=777, fx=900, fy=900, cx=480, cy=400, distortion=(-0.2, 0, 0, 0, 0))],
    ids=["default", "another size and lens"],
)
def test_the_shipped_model_finds_corners_to_under_a_pixel(envisat, detector, camera):
    pictures = [
        random_picture(envisat, Conditions(camera, (30, 45), (0, 80), 0), np.random.default_rng(n)) for n in range(16)
    ]
    frames = [compare(detector.detect(p.image, camera), p.pixels, p.visible) for p in pictures]
    errors = np.concatenate([frame.errors_px for frame in frames])
    assert np.median(errors) < 0.5
    assert errors.max() < 10
    assert sum(f.visible_reported for f in frames) > 0.75 * sum(f.visible for f in frames)


@pytest.mark.parametrize("off_px", [1, 6])
def test_the_refiner_finds_the_same_corners_when_it_is_told_that_they_are_near(envisat, off_px):
    """That holds even if they are not, and for a released model, which cannot leave the margin out."""
    camera, released = Camera(), str(Path(__file__).parents[2] / "data/release_0_1/envisat.onnx")
    picture = random_picture(envisat, Conditions(camera, (30, 31), (0, 40), 0), np.random.default_rng(3))
    pyramid, model = Pyramid(picture.image), Model(envisat, DetectorSettings())
    refiner = Refiner(envisat, model, 0.5)
    found = HeatMapSearch(envisat, model, refiner).search(pyramid, camera, np.zeros(1)).articulated
    aside_m = found.pose.position_m[2] * off_px / camera.fx
    start = replace(found, pose=replace(found.pose, position_m=found.pose.position_m + np.array([aside_m, 0, 0])))
    whole = refiner.measure(pyramid, camera, start, (0,)).corners
    for each in (refiner, Refiner(envisat, Model(envisat, DetectorSettings(model=released)), 0.5)):
        near = each.measure(pyramid, camera, start, (0,), near=whole.marker).corners
        both, in_whole, in_near = np.intersect1d(whole.marker, near.marker, return_indices=True)
        assert len(both) >= max(len(whole) - 1, 6)
        assert near.pixels[in_near] == pytest.approx(whole.pixels[in_whole], abs=0.3)


def test_a_sky_with_no_target_gives_no_corners(envisat, detector):
    skies = [
        random_picture(envisat, Conditions(Camera(), (20, 60)), np.random.default_rng(n), empty=True).image
        for n in range(12)
    ]
    assert max(sky.mean() for sky in skies) > 20
    assert [len(detector.detect(sky, Camera())) for sky in skies] == [0] * 12


def test_the_model_is_under_10_mb():
    assert MODEL.stat().st_size <= 10e6


def test_a_model_made_for_other_markers_is_refused(envisat):
    with pytest.raises(InputError, match="made for the markers of 'envisat'"):
        Detector(replace(envisat, markers_m=envisat.markers_m + 0.01), DetectorSettings())


def test_a_truncated_model_is_refused_by_name(tmp_path, envisat):
    (path := tmp_path / "cut.onnx").write_bytes(MODEL.read_bytes()[:100_000])
    with pytest.raises(InputError, match=r"cut\.onnx: truncated"):
        Detector(envisat, DetectorSettings(model=str(path)))


def test_an_unknown_provider_is_refused(envisat):
    with pytest.raises(InputError, match=r"detector\.provider"):
        Detector(envisat, DetectorSettings(provider="Abacus"))


def corner_before_a_wall():
    """A slanted plate whose corner is on the optical axis at 20 m, 3 m before a wall. In the LiDAR's frame."""
    x, y = (np.indices((40, 40)).reshape(2, -1) - 19.7) * 0.0035
    depth = np.where((x > -0.001) & (y > -0.001) & (x + y > 0.003), 20 / (1 - 1.5 * x), 23.0)
    cloud = np.column_stack([x, y, np.ones(len(x))]) * depth[:, None] @ Camera().R_body_sensor.T @ Lidar().R_body_sensor
    return Corners.seen(np.arange(2), np.array([[960.0, 640], [100, 100]]), np.ones((2, 2, 2)), np.ones(2)), cloud


def test_a_fit_finds_the_front_surface_where_the_nearest_return_misses_it():
    corners, cloud = corner_before_a_wall()
    fitted, nearest = (
        add_depths(corners, cloud, Camera(), Lidar(), AssociatorSettings(method=m)) for m in ("fit", "nearest")
    )
    assert nearest.depth_m[0] == pytest.approx(23)
    assert abs(fitted.depth_m[0] - 20) < 2 * fitted.depth_sigma_m[0] < 0.3
    assert np.isnan(fitted.depth_m[1])
    assert fitted.pixels[1].tolist() == [100, 100]


def test_an_image_takes_depths_only_from_a_cloud_of_its_own_time():
    (corners, cloud), associator = corner_before_a_wall(), Associator(AssociatorSettings())
    associator.add_cloud(500_000_000, Scan(cloud), Lidar())
    assert np.isfinite(associator.associate(530_000_000, corners, Camera()).depth_m[0])
    assert np.isnan(associator.associate(700_000_000, corners, Camera()).depth_m[0])


def test_following_finds_the_same_corners_and_gives_way_to_a_search_when_the_target_leaps(envisat, detector):
    follower = Detector(envisat, DetectorSettings())
    before, after = (list(simulate(load_scenario("field", {"seed": seed, "duration_s": 4}))) for seed in (900, 901))
    for t, reading in enumerate(before + after[:2]):
        followed, alone = follower.detect(reading.image, Camera(), t), detector.detect(reading.image, Camera())
        both, one, other = np.intersect1d(followed.marker, alone.marker, return_indices=True)
        assert len(both) >= max(5, 0.7 * len(alone))
        assert np.median(abs(followed.pixels[one] - alone.pixels[other])) < 0.3


def test_a_tracked_fit_stands_only_if_the_keypoint_network_finds_its_pose(envisat):
    model, camera = Model(envisat, DetectorSettings()), Camera()
    search, drawn = HeatMapSearch(envisat, model, Refiner(envisat, model, 0.5)), np.zeros(1)
    pyramid = Pyramid(next(simulate(load_scenario("demo", {"seed": 900}))).image)
    found = search.search(pyramid, camera, drawn)
    pose = found.articulated.pose
    flipped = found._replace(
        articulated=ArticulatedPose(Pose(pose.R_frame_target * [1, -1, -1], pose.position_m), drawn)
    )
    assert search.search(pyramid, camera, drawn, found) is found
    assert apart_rad(search.search(pyramid, camera, drawn, flipped).articulated.pose, pose) < 0.01


@pytest.mark.parametrize(("level", "light"), [(0, 0), (2, 2 / 255), (200, 200 / 255)])
def test_the_light_of_a_frame_is_not_raised_by_its_noise(level, light):
    image = np.random.default_rng(0).normal(20, 4, (1280, 1920))
    image[320:640, 320:640] += level
    assert Pyramid(image.round().astype(np.uint8)).light() == pytest.approx(light, abs=0.006 + 0.05 * light)


def test_a_fast_cameras_frames_are_searched_only_at_intervals_while_searches_fail(envisat):
    detector, searched_t = Detector(envisat, DetectorSettings()), []
    detector._searcher.search = lambda *_: searched_t.append(detector.memory.searched_t) or CornerFit()
    image = np.pad(np.full((20, 30), 200, np.uint8), [(14, 14), (17, 17)])
    for t in (*np.arange(0, 5, 1 / 30), 6, 7, 8):
        detector.detect(image, Camera(width=64, height=48, cx=32, cy=24), t)
    assert np.diff(searched_t[:-3]) == pytest.approx([0.47] * 10, abs=0.01)
    assert searched_t[-3:] == [6, 7, 8]
