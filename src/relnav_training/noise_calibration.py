"""The paper's procedure for R: the spread of the detector's corners over perturbed copies of one image."""

from collections.abc import Iterable
from pathlib import Path

import cv2
import numpy as np

from relnav_filter.paper.noise_file import NoiseFile, Spread
from relnav_geometry.measurements import Corners
from relnav_geometry.sensors import Camera
from relnav_geometry.target import Target
from relnav_io.arrays import Array
from relnav_io.errors import InputError
from relnav_io.files import write_yaml
from relnav_io.images import write_image
from relnav_perception.camera.detector import Detector
from relnav_perception.camera.overlay import draw_corners
from relnav_sim_bridge.rendering.imaging import ImageSettings, digitise
from relnav_sim_bridge.settings import PointingJitter, World
from relnav_sim_bridge.simulator import Simulator
from relnav_sim_bridge.streams import Stream

_LEAST_SAMPLES = 8
"""A marker that is found in fewer copies is left out, since they hardly determine a 3 x 3 covariance."""
_MOST_BLUR_PX = 1.0
"""The copies' blur stays within the range that the detector is evaluated on."""


def _perturbed(image: Array, camera: Camera, jitter: tuple[float, float], rng: np.random.Generator) -> Array:
    """Shift the image, turn it about the optical axis, blur it, and add the paper's noise of 0.001."""
    turn = cv2.getRotationMatrix2D((0, 0), rng.normal() * jitter[1], 1)
    affine = (camera.K @ np.vstack([turn, [0, 0, 1]]) @ np.linalg.inv(camera.K))[:2]
    affine[:, 2] += rng.normal(size=2) * jitter[0]
    moved = cv2.warpAffine(image.astype(np.float32) / 255, affine, (camera.width, camera.height))
    return digitise(cv2.GaussianBlur(moved, (7, 7), rng.uniform(0.1, _MOST_BLUR_PX)), ImageSettings(), rng)


def _spread(residuals: Array) -> Spread:
    """Rows are (u, v, x, y, z), each less its marker's mean."""
    covariance = np.cov(residuals.T)
    return Spread(samples=len(residuals), pixels_px2=covariance[:2, :2].tolist(), points_m2=covariance[2:, 2:].tolist())


def calibrate(
    world: World,
    target: Target,
    detector: Detector,
    out: Path,
    *,
    at_s: float,
    copies: Iterable[int],
    jitter: tuple[float, float],
) -> str:
    still = world.model_copy(
        update={"duration_s": at_s + 1, "truth": world.truth.model_copy(update={"shake": PointingJitter()})}
    )
    simulator = Simulator(still, target)
    camera = world.camera
    instant = next(instant for instant in simulator.instants() if instant.t >= at_s)
    image = simulator.image(instant)
    depths = simulator.camera_sight(instant)[0].place(target.markers_m)[:, 2]
    samples: dict[int, list[Array]] = {}
    for copy in copies:
        found = detector.detect(
            _perturbed(image, camera, jitter, np.random.default_rng([Stream.NOISE_CALIBRATION, world.seed, copy])),
            camera,
        )
        points = np.column_stack([camera.normalise(found.pixels), np.ones(len(found))]) * depths[found.marker, None]
        for marker, row in zip(found.marker.tolist(), np.hstack([found.pixels, points]), strict=True):
            samples.setdefault(marker, []).append(row)
    residuals = {m: rows - np.mean(rows, axis=0) for m, rows in sorted(samples.items()) if len(rows) >= _LEAST_SAMPLES}
    if not residuals:
        raise InputError(
            f"--at {at_s:g}: the detector finds no corners in that image; choose a time when the target is lit"
        )
    each = {target.marker_names[marker]: _spread(rows) for marker, rows in residuals.items()}
    file = NoiseFile(target=target.name, pooled=_spread(np.vstack(list(residuals.values()))), markers=each)
    write_yaml(out, file.model_dump(mode="json"))
    means = np.array([np.mean(samples[marker], axis=0)[:2] for marker in residuals])
    spreads = Corners.seen(
        np.array(list(residuals)), means, np.array([s.pixels_px2 for s in each.values()]), np.ones(len(means))
    )
    write_image(out.with_suffix(".png"), draw_corners(image, spreads, target.marker_names))
    u, v = np.sqrt(np.diagonal(file.pooled.pixels_px2))
    return f"Pooled sigma {u:.2f} by {v:.2f} px over {len(each)} markers. Wrote {out} and {out.with_suffix('.png')}."
