import numpy as np
import pytest

from relnav_dynamics.orbit import MU_M3_S2, lvlh_axes
from relnav_geometry.sensors import Camera
from relnav_perception.camera.spots.extraction import extract
from relnav_perception.camera.spots.movers import MoverSearch, Pointing

CAMERA = Camera(width=480, height=360, fx=1900, fy=1900, cx=240, cy=180)
RADIUS_M = 7.1e6
RATE_RAD_S = (MU_M3_S2 / RADIUS_M**3) ** 0.5
ROWS, COLUMNS = np.mgrid[: CAMERA.height, : CAMERA.width]


def picture(rng, spots, hot=()):
    """Each spot is its u, v, sigma and peak."""
    image = 3 + rng.normal(size=ROWS.shape)
    for u, v, sigma, peak in spots:
        near = np.s_[max(int(v) - 15, 0) : int(v) + 15, max(int(u) - 15, 0) : int(u) + 15]
        image[near] += peak * np.exp(-((COLUMNS[near] - u) ** 2 + (ROWS[near] - v) ** 2) / (2 * sigma**2))
    for u, v in hot:
        image[v, u] = 200
    return image.clip(0, 255).round().astype(np.uint8)


def test_a_spot_has_its_centre_flux_and_size_and_a_hot_pixel_is_sharp():
    spots = extract(picture(np.random.default_rng(900), [(100.3, 200.6, 2.5, 150)], hot=[(300, 50)]))
    (wide,), (hot,) = np.flatnonzero(~spots.is_sharp), np.flatnonzero(spots.is_sharp)
    assert spots.pixels[wide] == pytest.approx((100.3, 200.6), abs=0.05)
    assert spots.flux[wide] == pytest.approx(2 * np.pi * 2.5**2 * 150, rel=0.05)
    assert spots.moments_px2[wide].diagonal() == pytest.approx([2.5**2] * 2, rel=0.15)
    assert spots.pixels[hot] == pytest.approx((300, 50), abs=0.2)


def confirmed(seed, craft, sun=None):
    """Give the pixels of the confirmed movers in twelve frames, 10 s apart, of a camera that looks along the track."""
    rng, search, found = np.random.default_rng(seed), MoverSearch(), []
    angles = rng.uniform(-0.2, 0.3, 120)
    stars = np.column_stack([np.sin(angles), -np.cos(angles), rng.uniform(-0.1, 0.1, 120)])
    peaks, hot = rng.uniform(5, 120, 120), rng.integers(10, 350, (20, 2))
    for t in np.arange(0.0, 120, 10):
        cos, sin = np.cos(RATE_RAD_S * t), np.sin(RATE_RAD_S * t)
        orbit = RADIUS_M * np.array([cos, sin, 0, -RATE_RAD_S * sin, RATE_RAD_S * cos, 0])
        pixels = CAMERA.project(stars @ lvlh_axes(orbit[None])[0] @ CAMERA.R_body_sensor)
        spots = [(*pixel, 0.8, peak) for pixel, peak in zip(pixels, peaks, strict=True) if CAMERA.sees(pixel[None])[0]]
        cosmic_ray = (*rng.uniform(10, 350, 2), 0.8, 90)
        image = picture(rng, [*spots, cosmic_ray, *craft(t)], hot)
        movers = search.add(t, extract(image), Pointing(CAMERA, CAMERA.R_body_sensor, 5e-5, orbit, sun))
        found += [CAMERA.project(np.append(each.ray, 1)[None])[0] for each in movers if each.is_confirmed]
    return np.array(found)


@pytest.mark.parametrize("seed", [900, 901])
def test_a_spot_like_a_star_is_found_by_its_motion_against_the_sky(seed):
    found = confirmed(seed, lambda t: [(200 + 0.03 * t, 150, 0.8, 40)])
    assert len(found) >= 4
    assert np.abs(found - (202, 150)).max() < 3


@pytest.mark.parametrize("seed", [900, 901])
def test_stars_hot_pixels_and_cosmic_rays_are_no_craft(seed):
    assert not len(confirmed(seed, lambda t: []))


def test_the_suns_glare_is_no_craft_though_its_centre_wanders():
    def glare(t):
        """The Sun is along -y of inertial space, and the camera along -y of `lvlh`."""
        in_lvlh = np.array([[-np.sin(RATE_RAD_S * t), -np.cos(RATE_RAD_S * t), 0]])
        u, v = CAMERA.project(in_lvlh @ CAMERA.R_body_sensor)[0]
        return [(u, v + 0.3 * t - 10, 5, 250)] if t <= 70 else []

    assert len(confirmed(900, glare))
    assert not len(confirmed(900, glare, sun=np.array([0.0, -1, 0])))
