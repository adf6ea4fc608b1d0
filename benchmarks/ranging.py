"""Registration and ray casting, beside their peers."""

from dataclasses import replace

import numpy as np
import small_gicp
import trimesh
from common import ms, report, spread, timed
from scipy.spatial.transform import Rotation

from relnav import load_scenario
from relnav_geometry.measurements import Scan
from relnav_geometry.pose import Pose, moved, step_between
from relnav_geometry.raycast import cast, view
from relnav_geometry.target import load_target
from relnav_perception.lidar.articulated import articulated
from relnav_perception.lidar.icp import tracing
from relnav_perception.lidar.icp.local import register
from relnav_perception.lidar.icp.result import Beam, Guess
from relnav_perception.lidar.search.locate import locate
from relnav_perception.lidar.surface import prepare
from relnav_sim_bridge.lidar import scan
from relnav_sim_bridge.settings import LidarTruth

TARGET = load_target("envisat")
MESH = trimesh.Trimesh(TARGET.mesh.vertices, TARGET.mesh.faces, process=False)
_HALF_BEAM_RAD = 1e-3
SCANNING = load_scenario("lidar").truth.lidar


def _scans(lidar, count, ranges_m=(31, 31)):
    rng = np.random.default_rng(1)
    poses = [
        Pose(Rotation.from_quat(rng.normal(size=4)).as_matrix(), np.array([rng.uniform(*ranges_m), 0, 0]))
        for _ in range(count)
    ]
    return [(Scan(scan(TARGET.mesh, pose, lidar, 0.0, rng)), pose) for pose in poses]


def _errors(poses, cases):
    """Metres and degrees. No pose is NaN."""
    steps = [step_between(p, case[1], np.zeros(3)) if p else [np.nan] * 6 for p, case in zip(poses, cases, strict=True)]
    return np.linalg.norm(np.reshape(steps, (-1, 2, 3)), axis=2) * (1, 180 / np.pi)


def _inverse(T):
    return Pose(T[:3, :3].T, -T[:3, 3] @ T[:3, :3])


def local(_):
    """Both are told that the LiDAR has no bias, and start 2 cm and 0.1 degrees off on each axis."""
    surface, rng, sigmas = prepare(TARGET.mesh), np.random.default_rng(2), np.repeat([0.02, 0.002, 1e-6], [3, 3, 1])
    samples = trimesh.sample.sample_surface(MESH, 200_000, seed=0)[0]
    model, tree = small_gicp.preprocess_points(samples, 0.05, num_threads=1)

    def ours(case):
        if not (fit := register(surface, case[0], case[2])):
            return case[2].pose
        prior = np.linalg.inv(case[2].covariance)
        pull = prior @ np.append(step_between(fit.pose, case[2].pose, np.zeros(3)), -fit.bias_m)
        return moved(fit.pose, np.linalg.solve(fit.information + prior, pull), fit.pose.position_m)

    def theirs(case):
        start, T = case[2].pose, np.eye(4)
        T[:3] = np.column_stack([start.R_frame_target.T, -start.position_m @ start.R_frame_target])
        source, _ = small_gicp.preprocess_points(case[0].points_m, 0.1, num_threads=1)
        found = small_gicp.align(model, source, tree, T, max_correspondence_distance=0.3, num_threads=1)
        return _inverse(found.T_target_source)

    for name, lidar in (("thin beams", LidarTruth()), ("`field`'s beams and surfaces", SCANNING)):
        told = Guess(0.0, None, np.zeros(6), 0.0, np.diag(sigmas**2), Beam(np.radians(lidar.beam_deg / 2), 1e-5))
        cases = [
            (cloud, pose, replace(told, pose=moved(pose, sigmas * rng.normal(size=7), pose.position_m)))
            for cloud, pose in _scans(lidar, 40)
        ]
        (a, b), answers = timed(cases, ours, theirs)
        own, other = (np.median(_errors(poses, cases), axis=0) * (1e3, 1) for poses in answers)
        errors = "{:.1f} mm, {:.3f} deg against {:.1f} mm, {:.3f} deg".format(*own, *other)
        text, met = f"{spread(b / a, ' times as fast')}: {ms(a)}; {errors}", np.median(b / a) >= 5
        report(f"Registration beside small_gicp, {name}", text, "5 times; no worse", met and (own <= other).all())


def search(_):
    """Open3D has a voxel of 0.3 m, and its mesh's features are worked out beforehand, as ours are."""
    import open3d

    steps, shape, voxel_m = open3d.pipelines.registration, articulated(TARGET.mesh, TARGET.hinges), 0.3
    open3d.utility.random.seed(0)

    def featured(points):
        cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points)).voxel_down_sample(voxel_m)
        cloud.estimate_normals(open3d.geometry.KDTreeSearchParamHybrid(2 * voxel_m, 30))
        return cloud, steps.compute_fpfh_feature(cloud, open3d.geometry.KDTreeSearchParamHybrid(5 * voxel_m, 100))

    model, features = featured(trimesh.sample.sample_surface(MESH, 100_000, seed=0)[0])

    def theirs(case):
        cloud, own = featured(case[0].points_m)
        checks = [
            steps.CorrespondenceCheckerBasedOnEdgeLength(0.9),
            steps.CorrespondenceCheckerBasedOnDistance(1.5 * voxel_m),
        ]
        rough = steps.registration_ransac_based_on_feature_matching(
            cloud, model, own, features, False, 1.5 * voxel_m, checkers=checks
        )
        plane = steps.TransformationEstimationPointToPlane()
        return _inverse(steps.registration_icp(cloud, model, voxel_m, rough.transformation, plane).transformation)

    def ours(case):
        found = locate(shape, case[0], 0.2)
        return found and found.pose

    (a, b), answers = timed(cases := _scans(SCANNING, 40, (25, 60)), ours, theirs)
    reach = [(0.02 * pose.position_m[0], 5) for _, pose in cases]
    own, other = (int((_errors(poses, cases) < reach).all(axis=1).sum()) for poses in answers)
    text = f"{spread(b / a, ' times as fast')}: {ms(a)} against {ms(b)}; {own} of 40 right against {other}"
    report("A pose from one scan, beside Open3D's FPFH, RANSAC and ICP", text, "no slower", np.median(b / a) >= 1)


def rays(_):
    """Embree is called through embreex, with the scene built beforehand."""
    from embreex.mesh_construction import TriangleMesh
    from embreex.rtcore_scene import EmbreeScene

    scene, tree = EmbreeScene(), prepare(TARGET.mesh).tree
    TriangleMesh(scene, MESH.vertices.astype(np.float32), MESH.faces.astype(np.int32))

    def embree(case):
        origins = np.broadcast_to(case[1], case[2].shape).astype(np.float32)
        return scene.run(origins, case[2].astype(np.float32), output=1)["primID"] >= 0

    def grid(case):
        return cast(view(TARGET.mesh, case[0].R_frame_target, case[0].position_m), case[3])[0] >= 0

    def embree_beams(case):
        """As `tracing.sound` probes: the axis, then a ring that starts up the face that the axis meets."""
        origins, axes = np.broadcast_to(case[1], case[2].shape).astype(np.float32), case[2]
        faces = scene.run(origins, axes.astype(np.float32))
        across = np.cross(axes, TARGET.mesh.normals[faces])
        across /= np.linalg.norm(across, axis=1, keepdims=True)
        turns = np.arange(6)[:, None, None] * np.pi / 3
        ring = axes + _HALF_BEAM_RAD * (np.cos(turns) * np.cross(across, axes) + np.sin(turns) * across)
        hits = scene.run(np.tile(origins, (6, 1)), ring.reshape(-1, 3).astype(np.float32), output=1)
        return (hits["primID"].reshape(6, -1) >= 0).any(axis=0) | (faces >= 0)

    for name, side, ours, theirs in (
        ("The camera's grid", 500, grid, embree),
        ("Registration's tree", 60, lambda case: tracing.sound(tree, *case[1:3])[1] >= 0, embree),
        (
            "The same with wide beams",
            60,
            lambda case: tracing.sound(tree, *case[1:3], _HALF_BEAM_RAD)[1] >= 0,
            embree_beams,
        ),
    ):
        slopes = (np.indices((side, side)).reshape(2, -1).T / side - 0.5) * 0.6
        directions = np.column_stack([slopes, np.ones(len(slopes))])
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        poses = [Pose(R, np.array([0, 0, 31.0])) for R in Rotation.random(20, 0).as_matrix()]
        cases = [(p, -p.position_m @ p.R_frame_target, directions @ p.R_frame_target, slopes) for p in poses]
        (a, b), (own, other) = timed(cases, ours, theirs)
        assert np.mean(np.not_equal(own, other)) < 1e-3
        report(f"{name} beside Embree, {side * side:,} rays", f"{spread(b / a, ' times as fast')}: {ms(a)}")
