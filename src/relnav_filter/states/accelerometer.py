"""The bias of `chaser/imu`, in the body's axes."""

from relnav_filter.core.blocks import Block, estimated_if
from relnav_filter.settings import Calibration

ACCELEROMETER = "accelerometer"
LABELS = tuple(f"accelerometer_{axis}_m_s2" for axis in "xyz")


def accelerometer(rig: Calibration, *, estimated: bool) -> Block:
    sigma = rig.accelerometer_sigma_m_s2
    role = estimated_if(estimated and sigma)
    bias, walk = rig.accelerometer_bias_m_s2, rig.accelerometer_walk_m_s2
    return Block(ACCELEROMETER, bias, sigma, walk=walk, role=role, labels=LABELS)
