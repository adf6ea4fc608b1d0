"""Any camera: exposure, blooming, blur, response, black level, noise and JPEG."""

import cv2
import numpy as np

from relnav_io.arrays import Array
from relnav_training.studio.patterns import log_uniform


def _restyled(image: Array, rng: np.random.Generator) -> Array:
    """Mix the image with a random convolution of itself (Xu et al.), which keeps shapes and changes textures."""
    kernel = rng.normal(size=(3, 3)).astype(np.float32)
    other = np.abs(cv2.filter2D(image, -1, kernel / np.linalg.norm(kernel)))
    return np.asarray(image + np.float32(rng.uniform(0, 0.6)) * (other - image))


def recorded(radiance: Array, pixels_a_sample: float, rng: np.random.Generator) -> Array:
    """Return grey levels. A sample that averages many of the camera's pixels has less of its noise and blur."""
    size = len(radiance)
    if rng.random() < 0.5:
        excess = cv2.resize(np.minimum(radiance, 20), (size // 4, size // 4), interpolation=cv2.INTER_AREA)
        halo = cv2.GaussianBlur(excess, (0, 0), log_uniform(rng, 0.4, 4))
        radiance = radiance + log_uniform(rng, 0.005, 0.12) * cv2.resize(halo, (size, size))
    if rng.random() < 0.25:  # the veil of a light outside the picture
        radiance = radiance + cv2.resize(rng.random((2, 2), np.float32), (size, size)) * log_uniform(rng, 0.005, 0.3)
    if (blur := rng.uniform(0, 2.5) / pixels_a_sample + 0.8 * rng.random() ** 3) > 0.3:
        radiance = cv2.GaussianBlur(radiance, (0, 0), blur)
    image = radiance.clip(0, 1)
    if rng.random() < 0.5:
        image = cv2.pow(image, rng.uniform(0.45, 1.1))
    if rng.random() < 0.15:
        image = _restyled(image, rng)
    black = rng.uniform(0, 0.16) * (rng.random() < 0.6)
    noise = log_uniform(rng, 0.002, 0.08) / max(pixels_a_sample, 1) * rng.standard_normal(image.shape, np.float32)
    grey = (255 * (image + black + noise * np.sqrt(1 + rng.uniform(0, 4) * image)) + 0.5).clip(0, 255).astype(np.uint8)
    if rng.random() < 0.3 / pixels_a_sample:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(rng.integers(50, 95))]
        return np.asarray(cv2.imdecode(cv2.imencode(".jpg", grey, quality)[1], cv2.IMREAD_GRAYSCALE))
    return np.asarray(grey)


def relit(images: Array, rng: np.random.Generator) -> Array:
    """Apply another camera's gain, response curve and black level."""
    n = len(images)
    gain, gamma = np.exp(rng.normal(size=(2, n, 1)) * [[[0.25]], [[0.15]]])
    black = rng.uniform(0, 12, (n, 1)) * (rng.random((n, 1)) < 0.15)
    tables = (255 * gain * np.linspace(0, 1, 256) ** gamma + black + 0.5).clip(0, 255).astype(np.uint8)
    return np.array([table[image] for table, image in zip(tables, images, strict=True)])
