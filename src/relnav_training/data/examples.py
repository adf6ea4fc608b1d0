"""Small crops of every labelled image, made once and kept on disk, so that training never decodes a full frame."""

import hashlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import cv2
import numpy as np
from scipy.spatial.transform import Rotation

from relnav_geometry.hinges import refine_hinged
from relnav_geometry.measurements import Corners
from relnav_geometry.pose import Pose, consensus
from relnav_geometry.raycast import projection
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import replacing
from relnav_perception.camera.motion import ArticulatedPose
from relnav_perception.camera.windows import PAPER_PX, PATCH_PX, Pyramid, Window, are_unhidden, patch_affines, sketches
from relnav_training.data.dataset import Labelled, in_parallel

CONTEXT_PX = 320
"""The stored crop is larger than the keypoint network's input, so that it can be turned and shifted."""
SLACK_PX = 12
"""How far a patch can be shifted from its marker."""
Examples = dict[str, Array]
_NAMES = ("frame", "frame_uv", "context", "context_uv", "context_frame", "visible", "patch", "sketch", "patch_label")


def outline(pixels: Array, frame: Array) -> Array:
    """Return the part of the markers' convex hull that lies inside the frame's four corners."""
    known = pixels[np.isfinite(pixels).all(axis=1)].clip(-1e5, 1e5).astype(np.float32)
    if len(known) < 3:
        return np.empty((0, 2))
    area, shared = cv2.intersectConvexConvex(cv2.convexHull(known), frame.astype(np.float32))
    return np.asarray(shared, float).reshape(-1, 2) if area > 1 else np.empty((0, 2))


def pose_from_labels(target: Target, camera: Camera, pixels: Array) -> ArticulatedPose | None:
    """Return the pose that the labels fit, if any does. `pixels` are NaN for the markers that have none."""
    known = np.flatnonzero(np.isfinite(pixels).all(axis=1))
    rays = camera.normalise(pixels[known])
    angles_rad = np.zeros(len(target.hinges))
    if not (found := consensus(target.markers_m[known], rays, 4 / camera.fx, draws=10)):
        return None
    seen = known, rays, np.tile(np.eye(2) / camera.fx**2, (len(known), 1, 1))
    fit, angles_rad = refine_hinged(target.hinges, target.markers_m, found[0], angles_rad, seen)
    return ArticulatedPose(fit.pose, angles_rad) if fit else None


def pose_from_corners(target: Target, camera: Camera, corners: Corners) -> ArticulatedPose | None:
    pixels = np.full((len(target.markers_m), 2), np.nan)
    pixels[corners.marker] = corners.pixels
    return pose_from_labels(target, camera, pixels)


def patches(
    target: Target, camera: Camera, pyramid: Pyramid, pixels: Array, visible: Array, rng: np.random.Generator
) -> list[tuple[Array, Array, Array]]:
    """Return the refiner's patches, their sketches and their labels, at full size and at one reduced size."""
    if found := pose_from_labels(target, camera, pixels) if target.mesh else None:
        target = target.turned(found.angles_rad)
    mesh = target.mesh
    crops = []
    for level, turn_deg, share in ((0, 1.0, 1.0), (int(rng.integers(1, 3)), 3.0, 0.5)):
        chosen = camera.sees(pixels) & (rng.random(len(pixels)) < share)
        drawn = np.zeros((len(pixels), 2, PATCH_PX, PATCH_PX), np.uint8)
        if mesh and found:  # the detector's pose is a little wrong, so the sketches must be too
            error = Rotation.from_rotvec(rng.normal(size=3) * turn_deg * rng.random(), degrees=True).as_matrix()
            pose = Pose(error @ found.pose.R_frame_target, found.pose.position_m)
            seen = projection(mesh, pose.R_frame_target, pose.position_m)
            points = pose.place(target.markers_m)
            affines = patch_affines(camera, points, camera.project(points), level)
            in_view = are_unhidden(seen, affines, points, 0.01 * target.size_m) | (rng.random(len(pixels)) < 0.2)
            chosen &= (points[:, 2] > 0) & in_view
            drawn[chosen] = sketches(seen, mesh.normals @ pose.R_frame_target.T, affines[chosen], 2**level / camera.fx)
        squares, centres = pyramid.patches(pixels[chosen], level, PATCH_PX + 2 * SLACK_PX)
        labels = np.column_stack([(pixels[chosen] - centres) / 2**level, visible[chosen], np.full(len(centres), level)])
        crops.append((squares, drawn[chosen], labels))
    return crops


def _cut(target: Target, item: tuple[int, Labelled]) -> tuple[Array, ...]:
    index, labelled = item
    image, pixels, visible = labelled.read(target)
    camera = labelled.camera
    pyramid = Pyramid(image)
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) * (camera.width, camera.height) - 0.5
    whole = Window.whole(camera, PAPER_PX)
    inside = outline(pixels, corners)
    context = Window.around(camera, inside, CONTEXT_PX, 1.4) if len(inside) else Window.whole(camera, CONTEXT_PX)
    per_frame = (
        pyramid.cut(whole),
        whole.from_image(pixels),
        pyramid.cut(context),
        context.from_image(pixels),
        context.from_image(corners),
        visible,
    )
    crops = patches(target, camera, pyramid, pixels, visible, np.random.default_rng(index))
    return *(array[None] for array in per_frame), *(np.concatenate(arrays) for arrays in zip(*crops, strict=True))


def fingerprint(target: Target, images: Sequence[Labelled]) -> str:
    digest = hashlib.sha256(target.markers_m.tobytes())
    for image in images:
        digest.update(f"{image.path.name} {image.path.stat().st_size}".encode())
        labels = image.path.with_suffix(".csv")
        digest.update(labels.read_bytes() if labels.is_file() else b"")
    return digest.hexdigest()[:16]


def prepare(
    target: Target, images: Sequence[Labelled], folder: Path, workers: int, advance: Callable[[], None]
) -> Examples:
    """Cut the examples into `folder`, unless they are there."""
    if not (folder / f"{_NAMES[-1]}.npy").exists():
        cut = []
        for arrays in in_parallel(partial(_cut, target), list(enumerate(images)), workers):
            cut.append(arrays)
            advance()
        if not any(arrays[_NAMES.index("visible")].any() for arrays in cut):
            raise InputError(f"{images[0].path.parent}: no image has a visible marker")
        for name, column in zip(_NAMES, zip(*cut, strict=True), strict=True):
            with replacing(folder / f"{name}.npy") as scratch:
                np.save(scratch, np.concatenate(column))
    return {name: np.asarray(np.load(folder / f"{name}.npy", mmap_mode="r")) for name in _NAMES}
