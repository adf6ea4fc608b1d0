"""Checks on reference data that is not in the repository: cases.py FOLDER [NAME ...]. Each prints its figures.

The photographs are scored only if RELNAV_PHOTOS_MODEL names a model that you have trained for their mesh.
"""

import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from relnav import load_scenario
from relnav_analysis.metrics import nearest_equal, state_errors
from relnav_analysis.own_frame import in_own_frame
from relnav_analysis.run_folder import STATE, aligned, read_table
from relnav_geometry.symmetry import symmetry_of
from relnav_geometry.target import load_target
from relnav_training.proposal import propose

SIGMAS = ("sd_x", "sd_y", "sd_z", "sd_rx", "sd_ry", "sd_rz")
NO_PRIOR = "no_prior.yaml"
MODEL = os.environ.get("RELNAV_PHOTOS_MODEL")


class Result:
    """A command's poses against a case's truth, from a time on. A row with no pose is NaN."""

    def __init__(self, command, source, scratch, truth="truth.csv", from_s=0, options=(), scenario="scenario.yaml"):
        case = source.parent
        out = scratch / "_".join([command, case.name, source.stem, Path(scenario).stem, str(len(options))])
        words = [command, source, "--scenario", case / scenario, "--out", out, *options]
        done = subprocess.run([sys.executable, "-m", "relnav", *words], capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        true = read_table(case / truth, ["t"])
        self.table = read_table(out / "estimate.csv" if command == "process" else out, ["t"])
        t = true["t"][true["t"] >= from_s]
        truths, estimates = (aligned(table, STATE, t) for table in (true, self.table))
        if scenario == NO_PRIOR:  # any of the mesh's equal attitudes is right
            mesh = load_target(load_scenario(case / scenario).target).mesh
            truths = nearest_equal(truths, estimates, symmetry_of(mesh))
        if "map_keyframes" in self.table:  # the map has chosen its own frame on the body
            truths = in_own_frame(truths, estimates, is_round=False)
        errors = state_errors(truths, estimates)[:, [0, 1, 2, 6, 7, 8]]
        self.metres, self.radians = np.linalg.norm(errors.reshape(-1, 2, 3), axis=2).T
        self.ranges_m = np.linalg.norm(truths[:, :3], axis=1)
        self.mm, self.deg = 1e3 * np.sqrt(np.mean(self.metres**2)), np.degrees(np.sqrt(np.mean(self.radians**2)))
        self.z_squared = np.mean((errors / aligned(self.table, SIGMAS, t)) ** 2)

    def __str__(self):
        return f"{self.mm:.3g} mm, {self.deg:.3g} deg, z² {self.z_squared:.2f}"


def real_depth(cases, scratch):
    result = Result("process", cases / "real_depth/bag", scratch, from_s=1)
    held = np.count_nonzero(result.table["mode"] == "lidar_only")
    met = result.mm <= 10 and result.deg <= 3 and result.z_squared < 2.5 and held >= 18
    return f"{result}, lidar_only in {held} rows", met


def real_depth_no_prior(cases, scratch):
    result = Result("process", cases / "real_depth/bag", scratch, from_s=6, scenario=NO_PRIOR)
    mm, deg = 1e3 * result.metres.max(), np.degrees(result.radians.max())
    return f"from 6 s, at worst {mm:.1f} mm and {deg:.1f} deg; {result}", mm <= 15 and deg <= 10


def real_depth_poses(cases, scratch):
    result = Result("pose", cases / "real_depth/bag", scratch, scenario=NO_PRIOR)
    right = np.count_nonzero((result.metres < 0.02) & (result.radians < np.radians(10)))
    wrong = np.count_nonzero(np.isfinite(result.metres)) - right
    return f"{right} right and {wrong} wrong, of {len(result.metres)}", right >= 16 and not wrong


def real_video(cases, scratch):
    result = Result("process", cases / "real_video/images", scratch)
    return str(result), result.mm <= 10 and result.deg <= 3 and result.z_squared < 2.5


def real_turning(cases, scratch):
    result = Result("process", cases / "real_turning/images", scratch)
    return str(result), result.mm <= 15 and result.deg <= 4 and result.z_squared < 2.5


def real_scans(cases, scratch):
    result = Result("pose", cases / "real_scans/bag", scratch)
    mm, deg = 1e3 * result.metres.max(), np.degrees(result.radians.max())
    return f"at worst {mm:.2f} mm and {deg:.3f} deg", mm <= 1 and deg <= 0.3


def single_scans(cases, scratch):
    result = Result("pose", cases / "single_scans/bag", scratch)
    right = np.count_nonzero((result.radians < np.radians(5)) & (result.metres < 0.02 * result.ranges_m))
    wrong = np.count_nonzero(np.isfinite(result.metres)) - right
    return f"{right} right and {wrong} wrong; {result.mm:.0f} mm, {result.deg:.2f} deg", right >= 90 and wrong <= 2


def scanning_lidar(cases, scratch):
    result = Result("process", cases / "scanning_lidar/bag", scratch, from_s=60)
    first_s = result.table["t"][np.isfinite(result.table["x"])][0]
    met = first_s <= 30 and result.mm <= 20 and result.deg <= 0.1 and result.z_squared < 2.5
    return f"a pose at {first_s:.0f} s; {result}", met


def real_unknown(cases, scratch):
    result = Result("process", cases / "real_unknown/bag", scratch, from_s=16)
    return str(result), result.mm <= 1 and result.deg <= 0.7


def scanning_lidar_unknown(cases, scratch):
    result = Result("process", cases / "scanning_lidar/bag", scratch, from_s=60, options=("--set", "target=unknown"))
    return str(result), result.mm <= 120 and result.deg <= 0.3 and result.z_squared < 2.5


def real_tumbles(cases, scratch):
    results = {
        name: Result("process", cases / f"real_tumbles/{name}.csv", scratch, f"{name}_truth.csv", from_s=30)
        for name in ("phone", "racket")
    }
    met = all(result.deg <= 0.22 and 0.4 <= result.z_squared <= 2 for result in results.values())
    return "; ".join(f"{name}: {result}" for name, result in results.items()), met


def speed_keypoints(cases, scratch):
    result = Result("pose", cases / "speed_keypoints/detections.csv", scratch)
    score, worst_deg = np.mean(result.radians + result.metres / result.ranges_m), np.degrees(result.radians.max())
    return f"SPEED score {score:.5f}; at worst {worst_deg:.1f} deg", score <= 0.0109 and worst_deg < 10


def real_photos(cases, scratch):
    result = Result("pose", cases / "real_photos/images", scratch, options=("--set", f"detector.model={MODEL}"))
    posed, shares = np.isfinite(result.metres), result.metres / result.ranges_m
    right = np.count_nonzero((result.radians < np.radians(10)) & (shares < 0.1))
    wrong, score = posed.sum() - right, np.mean((result.radians + shares)[posed])
    return f"{right} right and {wrong} wrong; SPEED score {score:.3f} in {posed.mean():.0%}", right >= 10 and wrong <= 1


def calibrations(cases, _):
    files, met = sorted((cases / "calibrations").glob("*.yaml")), []
    for file in files:
        camera = load_scenario("demo", {"camera.calibration": str(file)}).camera
        pixels = np.array([[0.15, 0.15], [0.85, 0.6]]) * (camera.width, camera.height)
        again = camera.project(np.column_stack([camera.normalise(pixels), np.ones(2)]))
        met.append(not camera.is_pinhole and np.allclose(again, pixels, atol=1e-3))
    return f"{sum(met)} of {len(files)} lenses invert", bool(met) and all(met)


def meshes(cases, scratch):
    propose(cases / "meshes/Kepler.obj", scratch / "kepler", units="m", mass_kg=1052, count=18, overwrite=False)
    count = len(load_target(scratch / "kepler/target.yaml").markers_m)
    return f"{count} markers on Kepler", count == 18


CHECKS = (real_depth_poses, single_scans, scanning_lidar, real_depth, real_depth_no_prior, real_scans)
CHECKS += (real_video, real_turning, real_tumbles, speed_keypoints, calibrations, meshes)
CHECKS += (real_unknown, scanning_lidar_unknown)
CHECKS += (real_photos,) if MODEL else ()

if __name__ == "__main__":
    checks = [check for check in CHECKS if check.__name__ in sys.argv[2:] or not sys.argv[2:]]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        outcomes = list(pool.map(lambda check: check(Path(sys.argv[1]), Path(folder)), checks))
    for check, (figures, met) in zip(checks, outcomes, strict=True):
        print(f"{check.__name__}: {figures}{'' if met else '  MISSED'}")
    sys.exit(not checks or not all(met for _, met in outcomes))
