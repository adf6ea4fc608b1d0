"""A data set is a folder of images, each with a CSV file of the same name: `marker,u,v` and optionally `visible`."""

import csv
import multiprocessing
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

import cv2
import numpy as np

from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import check_version, csv_text, read_csv, read_yaml, replacing, write_yaml
from relnav_io.images import read_image
from relnav_io.outputs import hold
from relnav_io.settings import Settings, validate
from relnav_sim_bridge.rendering.imaging import RendererName
from relnav_training.data.views import Conditions, random_picture

FORMAT_VERSION = 1
_IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".pgm"}
_TRAINING_STREAM = 1
"""Evaluations and verdicts draw from other streams, so that they never see a training frame."""
_T = TypeVar("_T")
_R = TypeVar("_R")


class Description(Settings):
    """`dataset.yaml`: what a rendered set was made from."""

    format_version: int = FORMAT_VERSION
    target: str
    camera: Camera
    range_m: tuple[float, float]
    renderer: RendererName = "raycast"
    seed: int = 0


@dataclass(frozen=True)
class Labelled:
    """An image file and the camera that took it."""

    path: Path
    camera: Camera

    def read(self, target: Target) -> tuple[Array, Array, Array]:
        """Return the image, every marker's pixel (NaN where not given), and which are visible."""
        pixels = np.full((len(target.markers_m), 2), np.nan)
        visible = np.zeros(len(target.markers_m), bool)
        for row in read_csv(self.path.with_suffix(".csv"), ("marker", "u", "v")):
            marker = target.marker_index(row.text("marker"), row.place)
            pixels[marker] = row.number("u"), row.number("v")
            flag = row.text("visible").lower()
            if flag not in ("", "1", "true", "yes", "0", "false", "no"):
                raise InputError(f"{row.place}: visible is {flag!r}; write 1 or 0")
            visible[marker] = flag not in ("0", "false", "no")
        image = read_image(self.path)
        if image.shape != (self.camera.height, self.camera.width):
            size = f"{image.shape[1]} x {image.shape[0]}, but the camera is {self.camera.width} x {self.camera.height}"
            raise InputError(f"{self.path}: the image is {size}; give its camera with --scenario")
        return image, pixels, visible & self.camera.sees(pixels)


def in_parallel(work: Callable[[_T], _R], items: Sequence[_T], workers: int) -> Iterator[_R]:
    """Map over processes, in order. Blender and ONNX Runtime do not survive a fork, so they are spawned."""
    if workers <= 1 or len(items) < 64:
        yield from map(work, items)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), cv2.setNumThreads, (1,))
    try:
        yield from pool.map(work, items, chunksize=16)
    finally:
        pool.shutdown(cancel_futures=True)


def _render_one(target: Target, description: Description, folder: Path, index: int) -> None:
    image_path = folder / f"{index:06d}.jpg"
    if image_path.with_suffix(".csv").exists():
        return
    rng = np.random.default_rng([_TRAINING_STREAM, description.seed, index])
    conditions = Conditions(description.camera, description.range_m, (0, 130), 0.3, True, description.renderer)
    kind = rng.random()
    if kind < 0.12:
        conditions = replace(conditions, phase_deg=(120, 180))
    picture = random_picture(target, conditions, rng, empty=kind > 0.96)
    with replacing(image_path) as scratch:
        scratch.write_bytes(cv2.imencode(".jpg", picture.image, [cv2.IMWRITE_JPEG_QUALITY, 98])[1].tobytes())
    with replacing(image_path.with_suffix(".csv")) as scratch, scratch.open("w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["marker", "u", "v", "visible"])
        for name, (u, v), visible in zip(target.marker_names, picture.pixels, picture.visible, strict=True):
            if np.isfinite(u):
                writer.writerow([csv_text(name), f"{u:.3f}", f"{v:.3f}", int(visible)])


def _read_description(folder: Path) -> Description | None:
    path = folder / "dataset.yaml"
    if not path.exists():
        return None
    content = read_yaml(path)
    check_version(content.get("format_version", 1), FORMAT_VERSION, path)
    return validate(Description, content, path)


def render(target: Target, description: Description, folder: Path, frames: int, workers: int) -> Iterator[None]:
    """Render the frames that the folder does not hold yet, yielding after each."""
    target.require_mesh()
    hold(folder)
    if any(folder.iterdir()) and _read_description(folder) != description:
        raise InputError(f"{folder}: holds something other than this data set; choose another --out")
    write_yaml(folder / "dataset.yaml", description.model_dump(mode="json"))
    return in_parallel(partial(_render_one, target, description, folder), range(frames), workers)


def has_labels(path: Path) -> bool:
    """Whether it is a rendered set, or a folder in which some image has a CSV file of its name."""
    if not path.exists():
        raise InputError(f"{path}: no such folder")
    images = (image for image in path.rglob("[!.]*") if image.suffix.lower() in _IMAGE_SUFFIXES)
    return (path / "dataset.yaml").exists() or any(image.with_suffix(".csv").exists() for image in images)


def rendered_range_m(folders: Sequence[Path]) -> tuple[float, float] | None:
    """Return the span of ranges in those folders that are rendered sets, or None if none is."""
    ranges_m = [bound for folder in folders if (made := _read_description(folder)) for bound in made.range_m]
    return (min(ranges_m), max(ranges_m)) if ranges_m else None


def labelled_images(folder: Path, camera: Camera) -> list[Labelled]:
    """`camera` stands in for a folder with no `dataset.yaml`, such as a user's own photographs."""
    description = _read_description(folder)
    paths = sorted(p for p in folder.rglob("[!.]*") if p.suffix.lower() in _IMAGE_SUFFIXES)
    if description:  # a killed `relnav dataset` may leave an image whose labels were never written
        paths, camera = [path for path in paths if path.with_suffix(".csv").exists()], description.camera
    if not paths:
        raise InputError(f"{folder}: holds no images")
    return [Labelled(path, camera) for path in paths]
