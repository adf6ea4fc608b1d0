"""Generated pictures: finishes for the craft, and the Earth and a laboratory for behind it."""

from functools import lru_cache

import cv2
import numpy as np

from relnav_io.arrays import Array

TEXTURE_PX = 128
"""It must be a power of two, since the shader wraps by a bit mask."""
# These patterns are made once and kept, in about 60 MB. Each use turns, scales or shifts one.
_BACKDROP_PX = 384
_TEXTURES = 96
_BACKDROPS = 72


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def _standard(image: Array) -> Array:
    return np.asarray((image - image.mean()) / (image.std() + 1e-6), np.float32)


def _fractal(rng: np.random.Generator, size: int, power: float) -> Array:
    """Noise that repeats at its borders, with an amplitude of 1 / frequency^power."""
    frequency = np.hypot(np.fft.fftfreq(size)[:, None], np.fft.rfftfreq(size)) + 1.5 / size
    return _standard(np.fft.irfft2(np.fft.rfft2(rng.normal(size=(size, size))) / frequency**power))


def _swirled(image: Array, rng: np.random.Generator, reach_px: float, power: float) -> Array:
    size = len(image)
    rows, columns = (along + reach_px * _fractal(rng, size, power) for along in np.indices((size, size), np.float32))
    return cv2.remap(image, columns, rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_WRAP)


def _facets(rng: np.random.Generator) -> Array:
    """Wrinkled foil: flat patches, each with two tilts and a shade."""
    patches = rng.normal(size=(*rng.integers(6, 24, 2), 3)).astype(np.float32)
    enlarged = cv2.resize(patches, (TEXTURE_PX, TEXTURE_PX), interpolation=cv2.INTER_NEAREST)
    return _swirled(enlarged, rng, rng.uniform(2, 8), rng.uniform(1.6, 2.2))


def _cells(rng: np.random.Generator) -> Array:
    """Solar cells, tiles or seams."""
    lines = [np.arange(TEXTURE_PX) % rng.choice([8, 16, 32, 64]) < rng.integers(1, 4) for _ in range(2)]
    return _standard(lines[0][:, None] | (lines[1] & (rng.random() < 0.8))) * int(rng.choice([1, 1, -1]))


def _dead_leaves(rng: np.random.Generator, size: int, count: int, tilt_deg: float) -> Array:
    """Panels, discs and cables of any size, laid over each other."""
    image = np.zeros((size, size), np.float32)
    for side in np.sort(size * 0.5 * 0.03 ** rng.random(count) ** 0.7)[::-1].tolist():
        (x, y), shade, kind = rng.uniform(0, size, 2).tolist(), rng.normal(), rng.random()
        sides = (side * 3, rng.uniform(1, 3)) if kind < 0.2 else (side, side * log_uniform(rng, 0.3, 3))
        box = ((x, y), sides, rng.normal() * tilt_deg + 90 * rng.integers(2))
        if kind > 0.85:
            cv2.ellipse(image, box, shade, -1)
        else:
            cv2.fillConvexPoly(image, cv2.boxPoints(box).astype(np.int32), shade)
    return image


@lru_cache(maxsize=1)
def textures() -> Array:
    """Return (n, size, size, 3) textures: the surface's tilt along two axes, and the logarithm of its shade."""
    rng, made = np.random.default_rng(0), []
    for n in range(_TEXTURES):
        texture = _facets(rng)
        if n % 8 == 0:
            texture = np.dstack([_fractal(rng, TEXTURE_PX, rng.uniform(1, 2.2)) for _ in range(3)])
        if n % 4 == 1:
            texture[..., 2] = _cells(rng)
        if n % 4 == 2:
            texture[..., 2] = 1.5 * _dead_leaves(rng, TEXTURE_PX, int(rng.integers(4, 40)), 0)
        made.append(texture)
    return np.array(made, np.float32)


def _earth(rng: np.random.Generator) -> Array:
    size = _BACKDROP_PX
    is_land = _fractal(rng, size, 1.7) > rng.normal(0.5, 0.7)
    ground = np.where(is_land, rng.uniform(0.15, 0.5) + 0.04 * _fractal(rng, size, 1.2), rng.uniform(0.03, 0.15))
    fine = _swirled(_fractal(rng, size, rng.uniform(0.8, 1.4)), rng, rng.uniform(0, 25), 2.6)
    cloud = fine + rng.uniform(0, 1) * _fractal(rng, size, 2) + rng.normal(0, 0.6)
    return np.asarray(ground + (1 - ground) * np.tanh(np.maximum(cloud * rng.uniform(0.3, 1.2), 0)))


def _laboratory(rng: np.random.Generator) -> Array:
    shades = _dead_leaves(rng, _BACKDROP_PX, int(rng.integers(10, 150)), rng.choice([2, 40]))
    return np.asarray(0.25 * np.exp(0.7 * shades + 0.3 * _fractal(rng, _BACKDROP_PX, 2)))


@lru_cache(maxsize=1)
def _backdrops() -> Array:
    rng = np.random.default_rng(1)
    return np.array([(_laboratory if n % 5 == 0 else _earth)(rng) for n in range(_BACKDROPS)], np.float32)


def _beyond_a_curve(rng: np.random.Generator, size: int, softness: float) -> Array:
    """Return a mask that goes from zero to one across a limb or a terminator."""
    along = np.linspace(-1, 1, size, dtype=np.float32)
    radius, turn = log_uniform(rng, 1.5, 20), rng.uniform(0, 2 * np.pi)
    x, y = ((radius + rng.uniform(-0.8, 0.8)) * np.array([np.cos(turn), np.sin(turn)])).tolist()
    return np.asarray(((radius - np.hypot(along - x, along[:, None] - y)) / softness).clip(0, 1))


def backdrop(rng: np.random.Generator, size: int, zoom: float) -> Array:
    """Return the radiance behind the craft, in a picture that shows 1 / zoom of the frame's width."""
    if rng.random() < 0.45:
        radiance: Array = np.zeros((size, size), np.float32)
    else:
        step, turn = log_uniform(rng, 0.8, 2.2) / zoom**0.5 * min(160 / size, 1) ** 0.6, rng.uniform(0, 2 * np.pi)
        axes = step * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        affine = np.column_stack([axes * (1, log_uniform(rng, 0.6, 1.6)), rng.uniform(0, _BACKDROP_PX, 2)])
        flags, chosen = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP, _backdrops()[rng.integers(_BACKDROPS)]
        radiance = cv2.warpAffine(chosen, affine, (size, size), flags=flags, borderMode=cv2.BORDER_REFLECT)
        radiance *= 1.3 * 0.02 ** (rng.random() ** 2)
        for softness in (0.03, 1.0):
            if rng.random() < 0.4 / zoom**0.3:
                radiance *= _beyond_a_curve(rng, size, softness)
    specks = rng.integers(size, size=(2, rng.choice([0, 0, 3, 15])))
    radiance[specks[0], specks[1]] += rng.exponential(0.1, specks.shape[1])
    return radiance
