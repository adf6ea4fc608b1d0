"""The random streams of a seed. Each source of error has its own, so that changing one leaves the others alone."""

from enum import IntEnum

import numpy as np


class Stream(IntEnum):
    """The numbers are arbitrary, but they are part of what a seed means and must not change."""

    JITTER = 10
    IMAGE = 11
    CLOUD = 12
    RANGE_BIAS = 13
    ODOMETRY = 14
    BURN = 15
    TUMBLE = 16
    RIG = 17
    SHAPE = 18
    CENTRE_OF_MASS = 19
    TORQUE = 20
    GYRO = 21
    FURTHER_ODOMETRY = 22
    THRUST = 27
    START = 28
    NOISE_CALIBRATION = 30
    DRAWS = 40
    RECORDED_ERRORS = 41
    OUTLIERS = 42
    MARKER_NOISE = 43
    FAULT = 44


def sensor_key(sensor: str) -> bytes:
    """Return what sets a sensor's stream apart. It is the name, so adding a sensor changes no other's noise."""
    return b"" if sensor in ("camera", "lidar") else sensor.encode()


def generator(stream: Stream, seed: int, sensor: str = "") -> np.random.Generator:
    return np.random.default_rng([stream, seed, *sensor_key(sensor)])


def generator_at(stream: Stream, seed: int, t: float | None = None, sensor: str = "") -> np.random.Generator:
    """Return the generator of one microsecond, or with no `t` that of the run as a whole."""
    tick = 0 if t is None else round(t * 1e6) + 1
    return np.random.default_rng([stream, seed, tick, *sensor_key(sensor)])
