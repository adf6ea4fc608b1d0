"""What rviz2 is given, checked by geometry. Its orbit view looks at the target, and is 45 degrees high."""

from types import SimpleNamespace

import numpy as np
import pytest
from visualization_msgs.msg import Marker

from relnav import Estimate
from relnav.graph.ghost import Ghost
from relnav.graph.view import fitted_view
from relnav_filter.estimate import PointEstimate
from relnav_filter.publishing.view import Drawing
from relnav_ros.messages import decode

PROTECTED = {"protection_m": 0.5, "protection_rad": np.radians(2), "fault_tolerant": 1.0}


def state(place_m):
    return np.r_[place_m, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0.0]


def drawn(target, place_m=(0, -31, 0), attitude_rad=(1e-3,) * 3, excluded=(), **figures):
    covariance = np.diag(np.square([*[0.01] * 6, *attitude_rad, *[0.01] * 3]))
    estimate = Estimate(0, "tracking", state(place_m), covariance, figures=PROTECTED | figures, excluded=excluded)
    return {marker.ns: marker for marker in Drawing(target).markers(estimate)}


def points(marker):
    return np.array([decode.vector(point, "") for point in marker.points])


def degrees_between(first, second):
    return np.degrees(np.arccos(first @ second / np.linalg.norm(first) / np.linalg.norm(second)))


def eye_to_focus_m(target, place_m):
    view = fitted_view(target, "", place_m)["Visualization Manager"]["Views"]["Current"]
    yaw, pitch = (-view[key] if view["Invert Z Axis"] else view[key] for key in ("Yaw", "Pitch"))
    return -view["Distance"] * np.array([np.cos(yaw) * np.cos(pitch), np.sin(yaw) * np.cos(pitch), np.sin(pitch)])


@pytest.mark.parametrize(("scale", "place_m"), [(1, (0, -31, 0)), (1, (0, -8, 0)), (0.01, (0.4, 0, 0.1))])
def test_the_opening_view_shows_a_near_chaser_beside_the_target(envisat, scale, place_m):
    ahead_m = eye_to_focus_m(envisat.scaled(scale), place_m)
    assert 3 < degrees_between(ahead_m, ahead_m - place_m) < 20


@pytest.mark.parametrize("place_m", [(0, -3000, 0), (300, 400, 60)])
def test_a_far_target_is_in_view_while_there_is_no_pose_and_the_view_is_at_the_chaser(envisat, place_m):
    ahead_m = eye_to_focus_m(envisat, place_m)
    assert 3 < degrees_between(ahead_m, ahead_m + place_m) < 20


@pytest.mark.parametrize(
    ("scale", "place_m"), [(1, (0, -31, 0)), (1, (0, -8, 0)), (1, (300, 400, 60)), (0.01, (1, 0, 0))]
)
def test_the_opening_view_shows_the_clouds_side_and_each_caption_legible_and_clear_of_the_hull(envisat, scale, place_m):
    target = envisat.scaled(scale)
    ahead_m = eye_to_focus_m(target, place_m)
    distance_m = np.linalg.norm(ahead_m)
    eye_m = place_m - ahead_m
    assert degrees_between(ahead_m, np.array(place_m)) < 45
    hull_deg = np.degrees(np.arcsin(target.mesh.radius_m / distance_m))
    captions = sorted((m for m in drawn(target, place_m).values() if m.text), key=lambda m: m.pose.position.z)
    assert len(captions) == 4
    assert np.diff([caption.pose.position.z for caption in captions]).min() > captions[0].scale.z
    for caption in captions:
        assert np.degrees(caption.scale.z / distance_m) / 45 * 800 > 14  # pixels, in the window as it opens
        assert hull_deg < degrees_between(ahead_m, decode.vector(caption.pose.position, "") - eye_m) < 21


@pytest.mark.parametrize(("sigma_rad", "times"), [(2e-5, 1000), (3e-3, 10)])
def test_the_attitudes_rings_are_of_a_size_to_see_and_lie_outside_the_hull(envisat, sigma_rad, times):
    """A turn about y moves the tip of the x axis along z, and a turn about z moves it along y."""
    shown = drawn(envisat, (0, 0, 0), (sigma_rad, sigma_rad, sigma_rad / 2))
    ring_m = points(shown["attitude_x"])[2:]
    assert ring_m[:, 0].min() > envisat.mesh.vertices[:, 0].max()
    assert ring_m[:, 1:].max(axis=0) / envisat.mesh.radius_m == pytest.approx(
        3 * times * sigma_rad * np.array([0.5, 1])
    )
    assert f"magnified {times:,} times" in shown["attitude_label"].text


def test_the_mesh_has_the_estimated_scale_and_the_captions_give_the_levels_and_the_exclusions(envisat):
    sound, faulty = drawn(envisat), drawn(envisat, excluded=("lidar",), target_scale=0.8, fault_tolerant=0.0)
    assert np.ptp(points(faulty["target"]), axis=0) == pytest.approx(0.8 * np.ptp(envisat.mesh.vertices, axis=0))
    assert sound["protection"].text == "protection level 0.5 m, 2 deg, with any one sensor faulty"
    assert faulty["protection"].text.endswith("only if no sensor is faulty")
    assert faulty["status"].text == "tracking | excluded: lidar"


def test_the_ghost_waits_for_the_estimate_and_is_of_its_time(envisat):
    sent = []
    publisher = SimpleNamespace(publish=sent.append, get_subscription_count=lambda: 1)
    ghost = Ghost(SimpleNamespace(publisher=lambda *_, **__: publisher), lambda _: envisat, envisat, "lvlh")
    for t in range(4):
        ghost.add_truth(t * 10**9, state((t, -31, 0)))
    assert not sent
    ghost.add_estimate(10**9, Estimate(1, "tracking", state((1.6, -31, 0)), np.eye(12), figures=PROTECTED))
    ((shape, error),) = (message.markers for message in sent)
    assert (decode.stamp_ns(shape), shape.pose.position.x) == (10**9, 1)
    assert error.text == "error 0.6 m (1.9 % of the range), 0 deg; past the level in 100.0% of 1 s"


def without_a_pose(place_m, variances_m2, **figures):
    point = PointEstimate("position", state(place_m)[:6], np.diag([*variances_m2, 1, 1, 1.0]))
    return Estimate(0, "acquiring", None, None, figures=figures, _point=point)


def test_the_jump_from_a_rough_position_to_the_first_pose_is_not_drawn_as_a_path(envisat):
    drawing = Drawing(envisat)
    drawing.markers(without_a_pose((0, -31, -6), (16, 16, 16)))
    posed = Estimate(1, "tracking", state((0, -31, 0)), 1e-4 * np.eye(12))
    shown = {marker.ns: marker for marker in drawing.markers(posed)}
    assert shown["path"].action == shown["line_of_sight"].action == Marker.DELETE


def test_the_clearance_is_not_green_if_the_drift_would_meet_the_target(envisat):
    outside = {"clearance_m": 26.0, "sweep_clearance_m": 9.0, "closest_approach_s": 900.0}
    safe, unsafe = (drawn(envisat, closest_approach_m=each, **outside)["clearance"].color for each in (5.0, -5.0))
    assert safe.g > safe.r
    assert unsafe.r > unsafe.g


def test_before_a_pose_the_phase_the_path_the_clearance_the_error_and_the_fuel_are_drawn(envisat):
    drawing, safety = Drawing(envisat), {"closest_approach_m": 7.0, "closest_approach_s": 90.0}
    for range_m in (500, 499, 400):
        figures = safety | {"clearance_m": range_m - 30.0, "sweep_clearance_m": range_m - 30.0}
        estimate = without_a_pose((3, -range_m, 0), (1, 4, 9), **figures)
        shown = {marker.ns: marker for marker in drawing.markers(estimate)}
    assert shown["status"].text == "acquiring | position"
    assert shown["clearance"].text == "range 400.0 m, clearance 370.0 m; closest without thrust, 7.0 m in 90 s"
    assert points(shown["path"]).tolist() == [[0, 100, 0], [0, 0, 0], [0, 0, 0]]
    assert points(shown["line_of_sight"]).tolist() == [[0, 0, 0], [3, -400, 0]]
    assert decode.vector(shown["translation"].scale, "") == pytest.approx([6, 12, 18])

    sent = []
    publisher = SimpleNamespace(publish=sent.append, get_subscription_count=lambda: 1)
    ghost = Ghost(SimpleNamespace(publisher=lambda *_, **__: publisher), lambda _: envisat, envisat, "lvlh")
    ghost.flight |= {"delta_v_m_s": "1.5", "stage": "transfer", "reason": ""}
    ghost.add_truth(2 * 10**9, state((0, -400, 0)))
    ghost.add_estimate(2 * 10**9, estimate)
    texts = [marker.text for marker in sent[0].markers[1:]]
    assert texts == ["error 3 m (0.75 % of the range)", "1.50 m/s spent; guidance: transfer"]
