"""Checks on reference data that is not in the repository: cases.py FOLDER."""

import sys
import tempfile
from pathlib import Path

import numpy as np

from relnav import load_scenario
from relnav.cli.pose import write_poses
from relnav_analysis.metrics import state_errors
from relnav_analysis.run_folder import STATE, aligned, read_table
from relnav_geometry.target import load_target
from relnav_perception.detections import Detections
from relnav_training.proposal import propose


def main(cases: Path, scratch: Path) -> None:
    speed = cases / "speed_keypoints"
    scenario = load_scenario(speed / "scenario.yaml")
    target = load_target(scenario.target)
    write_poses(Detections(speed / "detections.csv", target, scenario.camera), scenario, target, scratch / "poses.csv")
    truth, poses = (
        aligned(read_table(p, ["t"]), STATE, np.arange(1000.0)) for p in (speed / "truth.csv", scratch / "poses.csv")
    )
    metres, _, radians, _ = np.linalg.norm(state_errors(truth, poses).reshape(-1, 4, 3), axis=2).T
    score = np.mean(radians + metres / np.linalg.norm(truth[:, :3], axis=1))
    print(f"SPEED score {score:.5f}; worst attitude {np.degrees(radians.max()):.1f} degrees")
    assert score <= 0.0109
    assert radians.max() < np.radians(10)

    files = sorted((cases / "calibrations").glob("*.yaml"))
    assert files
    for file in files:
        camera = load_scenario("demo", {"camera.calibration": str(file)}).camera
        pixels = np.array([[0.15, 0.15], [0.85, 0.6]]) * (camera.width, camera.height)
        assert not camera.is_pinhole
        assert np.allclose(camera.project(np.column_stack([camera.normalise(pixels), np.ones(2)])), pixels, atol=1e-3)

    propose(cases / "meshes/Kepler.obj", scratch, units="m", mass_kg=1052, count=18, overwrite=False)
    assert len(load_target(scratch / "target.yaml").markers_m) == 18
    print(f"{len(files)} calibration files and the Kepler mesh load")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1]), Path(folder))
