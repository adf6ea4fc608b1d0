"""A telescope that is nearly the same after half a turn about its tube, and a network that may take it so."""

import numpy as np
import pytest
import trimesh
import yaml
from scipy.spatial.transform import Rotation

from relnav import load_scenario, simulate
from relnav_analysis.metrics import state_errors
from relnav_filter.pipeline import Pipeline
from relnav_geometry.measurements import Corners
from relnav_geometry.mesh import Box, Cylinder, assemble
from relnav_geometry.pose import Pose
from relnav_geometry.sensors import Camera
from relnav_geometry.target import load_target
from relnav_perception.camera import detector as detection
from relnav_perception.camera.model import Model
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.settings import DetectorSettings
from relnav_ros.messages import decode, encode

LENS = {"width": 640, "height": 480, "fx": 800, "fy": 800, "cx": 320, "cy": 240}
BUS = Box(size_m=(2.2, 1.6, 1.8), centre_m=(0, 0, -1.4))
WINGS = [Box(size_m=(1.4, 0.05, 3), centre_m=(x, 0, 0)) for x in (-2.1, 2.1)]
TUBE = Cylinder(from_m=(0, 0, -0.5), to_m=(0, 0, 2.3), radii_m=(0.7, 0.7), sides=24)
INSTRUMENT = Box(size_m=(0.9, 0.6, 0.8), centre_m=(0.3, 1.1, -1.4))
FLIP = Rotation.from_euler("z", 180, degrees=True)


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    folder, mesh = tmp_path_factory.mktemp("telescope"), assemble([BUS, *WINGS, TUBE, INSTRUMENT])
    trimesh.Trimesh(mesh.vertices, mesh.faces).export(folder / "mesh.ply")
    wings_m = [(x, 0, z) for x in (-2.8, -1.4, 1.4, 2.8) for z in (-1.5, 1.5)]
    markers_m = np.vstack([np.unique(assemble([BUS]).vertices, axis=0), wings_m])
    named = dict(zip("ABCDEFGHIJKLMNOP", markers_m.tolist(), strict=True))
    (folder / "telescope.yaml").write_text(
        yaml.safe_dump({"name": "telescope", "mesh": "mesh.ply", "markers_m": named})
    )
    truth = {"position_m": [0, -14, 0], "rpy_rad": [1.0, 0.3, 0.4], "rate_rad_s": [0.02, 0.01, 0.06]}
    truth |= {"image": {"blur_px": 0.7, "read_noise": 0.002}}
    content = {"target": "telescope.yaml", "seed": 900, "duration_s": 45, "camera": LENS, "lidar": {"enabled": False}}
    (path := folder / "scenario.yaml").write_text(yaml.safe_dump(content | {"truth": truth}))
    return path


@pytest.fixture(scope="module")
def readings(file):
    return list(simulate(load_scenario(file)))


def navigated(scenario, readings, envisat, is_flipped, is_blind=lambda t: False):
    """The refiner, which knows no target, is the shipped one. A search starts it at the true or the flipped pose."""
    target, camera = load_target(scenario.target), scenario.camera
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(detection, "Model", lambda _, settings: Model(envisat, settings))
        detector = detection.Detector(target, DetectorSettings())
    pipeline, estimates, R_camera_lvlh = Pipeline(scenario, target, origin_ns=0), [], camera.R_body_sensor.T
    for reading in readings:
        attitude = Rotation.from_quat(reading.truth[6:10]) * FLIP ** is_flipped(reading.t)
        pose = Pose(R_camera_lvlh @ attitude.as_matrix(), R_camera_lvlh @ reading.truth[:3])
        start, stamp_ns = ArticulatedPose(pose, np.zeros(0)), round(reading.t * 1e9)
        detector._searcher.search = lambda pyramid, *_: detector._refiner.measure(pyramid, camera, start, (1, 0))  # noqa: B023
        corners = Corners.none(1.0) if is_blind(reading.t) else detector.detect(reading.image, camera, reading.t)
        pipeline.add_detections(stamp_ns, corners, camera, image=reading.image)
        estimates.append(pipeline.estimate(stamp_ns))
    states = np.array([np.full(13, np.nan) if each.state is None else each.state for each in estimates])
    errors = state_errors(np.array([each.truth for each in readings]), states)
    return estimates, np.degrees(np.linalg.norm(errors[:, 6:9], axis=1))


@pytest.mark.parametrize("is_flipped", [lambda t: 1, lambda t: int(t >= 10)], ids=["always", "from its third search"])
def test_a_flipped_detection_is_never_published(file, readings, envisat, is_flipped):
    estimates, degrees = navigated(load_scenario(file), readings, envisat, is_flipped)
    assert "the target may be flipped" in estimates[1].cause
    assert estimates[-1].mode == "tracking"
    assert np.nanmax(degrees) < 3


def test_the_detector_overrules_a_flipped_track_that_only_the_outline_has_held(file, readings, envisat):
    true = readings[0].truth
    prior = {"position_m": true[:3].tolist(), "velocity_m_s": true[3:6].tolist(), "position_sigma_m": 0.1}
    prior |= {"quaternion": (Rotation.from_quat(true[6:10]) * FLIP).as_quat().tolist(), "attitude_sigma_rad": 0.02}
    prior |= {"rate_rad_s": FLIP.apply(true[10:]).tolist(), "rate_sigma_rad_s": 0.01, "velocity_sigma_m_s": 0.01}
    scenario = load_scenario(file, {"filter.prior": prior})
    estimates, degrees = navigated(scenario, readings, envisat, lambda t: 0, is_blind=lambda t: t < 17)
    assert (estimates[16].mode, degrees[16] > 170) == ("tracking", True)
    assert (estimates[-1].mode, estimates[-1].excluded, degrees[-1] < 1) == ("tracking", (), True)


def test_a_frame_whose_corners_are_held_back_says_so_in_its_message():
    received = decode.corners(encode.corners(1, "camera", Corners.none(0.5, has_rival=True), Camera()), 18)
    assert (received.has_rival, received.is_mirrored) == (True, False)
