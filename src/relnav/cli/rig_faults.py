"""What the filter has found wrong with the stated rig, in words, for `check` and `process`."""

import math

import numpy as np
from scipy.special import chdtri

from relnav_filter.core.blocks import Belief
from relnav_filter.sensors import extrinsics
from relnav_filter.sensors.camera import lens
from relnav_filter.sensors.extrinsics import parts

_SURE_SIGMAS, _FALSE_ALARMS = 3.0, 1e-4
_ADVICE = "it is estimated in flight, and calibration.yaml in a run folder carries it to the next run"
_LEAST_TURN_RAD, _LEAST_SHIFT_M, _LEAST_CLOCK_S, _LEAST_SCALE = math.radians(0.2), 0.015, 0.02, 0.005
"""A ruler and a checkerboard do no better than these, so a smaller error is no fault."""


def spoken(sensor: str) -> str:
    return {"camera": "the camera", "lidar": "the LiDAR"}.get(sensor, sensor)


def _mount_faults(belief: Belief, sensor: str) -> list[str]:
    """A turn of the mount about the target's spin looks much like a late clock, so the two are tested together."""
    block = extrinsics.block_name(sensor)
    off = belief[block] - belief.layout.blocks[block].mean
    covariance = belief.covariance_of(block)
    sigmas = np.sqrt(covariance.diagonal()).clip(1e-12)
    z, information = off / sigmas, np.linalg.pinv(covariance / np.outer(sigmas, sigmas), hermitian=True)
    # The score test of the clock, given that the mount is as stated. It has more power than that of all seven terms.
    clock_alone = parts(information @ z)[2] ** 2 > _SURE_SIGMAS**2 * parts(information.diagonal())[2]
    if not clock_alone and z @ information @ z < chdtri(len(z), _FALSE_ALARMS):
        return []
    (shift_m, turn_rad, clock_s), (z_shift, z_turn, z_clock) = parts(off), parts(np.abs(z))
    millimetres = ", ".join(str(round(1e3 * term)) for term in shift_m)
    degrees = ", ".join(f"{math.degrees(term):.2f}" for term in turn_rad)
    whose = f"{spoken(sensor)}'s"
    mount = f"{whose} mount is off by ({millimetres}) mm and ({degrees}) deg in the body's axes"
    clock = f"{whose} clock is off: its stamps need {1e3 * clock_s:+.0f} ms (sigma {1e3 * parts(sigmas)[2]:.0f} ms)"
    terms = [
        (mount, np.linalg.norm(shift_m) > _LEAST_SHIFT_M, z_shift.max()),
        (mount, np.linalg.norm(turn_rad) > _LEAST_TURN_RAD, z_turn.max()),
        (clock, abs(clock_s) > _LEAST_CLOCK_S, z_clock),
    ]
    if sure := [words for words, is_large, most_z in terms if is_large and most_z > _SURE_SIGMAS]:
        return sure
    likely = dict.fromkeys(words for words, is_large, _ in terms if is_large)
    return [f"it seems that {', or '.join(likely)}"] if likely else []


def _lens_faults(belief: Belief, camera: str) -> list[str]:
    block = lens.block_name(camera)
    off = belief[block][0] - belief.layout.blocks[block].mean[0]
    sigma = math.sqrt(belief.covariance_of(block)[0, 0])
    if abs(off) <= max(_SURE_SIGMAS * sigma, _LEAST_SCALE):
        return []
    return [f"{spoken(camera)}'s focal length is {off:+.1%} from the stated one"]


def rig_faults(belief: Belief) -> list[str]:
    """Name each mount, clock and focal length that is estimated, and has turned out to be off."""
    faults = []
    for name, block in belief.layout.blocks.items():
        sensor = name.partition("/")[0]
        if block.role == "estimated" and name == extrinsics.block_name(sensor):
            faults += _mount_faults(belief, sensor)
        elif block.role == "estimated" and name == lens.block_name(sensor):
            faults += _lens_faults(belief, sensor)
    return [f"{fault}; {_ADVICE}" for fault in faults]
