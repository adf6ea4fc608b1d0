"""What the launch files start, and the view that they give to rviz2."""

import pytest

from relnav import load_scenario
from relnav.graph import description
from relnav.graph.view import fitted_view


def remapped(changes):
    nodes = description.navigation(load_scenario("demo", {"topics": changes}), "demo", sim_time=False)
    return {old: None if "/_off/" in new else new for old, new in nodes[-1].remappings}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"image": "/eye/image_raw"}, ["/eye/image_raw", "/eye/image_raw/compressed", "/eye/camera_info"]),
        ({"image": "eye/image/compressed"}, [None, "eye/image/compressed", "eye/camera_info"]),
        ({"image": "/eye/raw", "camera_info": "/lens"}, ["/eye/raw", "/eye/raw/compressed", "/lens"]),
    ],
)
def test_camera_info_is_sought_beside_the_image(given, expected):
    names = remapped(given)
    assert [names[f"camera/{name}"] for name in ("image_raw", "image_raw/compressed", "camera_info")] == expected


def test_an_input_called_none_is_off_and_a_depth_image_takes_the_clouds_place():
    assert remapped({"imu": "none", "odometry": "none", "depth": "/d/image"}) == {
        **dict.fromkeys(("chaser/imu", "chaser/odometry", "lidar/points")),
        "depth/image_raw": "/d/image",
        "depth/image_raw/compressedDepth": "/d/image/compressedDepth",
        "depth/camera_info": "/d/camera_info",
    }


def test_the_rviz2_view_fits_the_target_and_its_frames_and_has_the_keys_that_rviz2_reads(envisat):
    large, small = fitted_view(envisat, ""), fitted_view(envisat.scaled(0.01), "left/")
    eyes = [view["Visualization Manager"]["Views"]["Current"] for view in (large, small)]
    assert [eye["Target Frame"] for eye in eyes] == ["target", "left/target"]
    assert [eyes[1][key] / eyes[0][key] for key in ("Distance", "Near Clip Distance")] == pytest.approx([0.01, 0.01])
    assert small["Visualization Manager"]["Global Options"]["Fixed Frame"] == "left/lvlh"
    window = small["Window Geometry"]
    assert (window["Hide Left Dock"], window["Hide Right Dock"]) == (False, False)
    assert "Camera".encode("utf-16-be") in bytes.fromhex(window["QMainWindow State"])
