import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav_dynamics.attitude_history import AttitudeHistory

AXIS = np.array([0.6, 0.0, 0.8])


def errors_rad(angle_rad, times):
    history = AttitudeHistory()
    for t in range(9):
        history.add(float(t), tuple(Rotation.from_rotvec(angle_rad(t) * AXIS).as_quat()))
    read = Rotation.from_quat([history.since(t).at(t) for t in times])
    return (read * Rotation.from_rotvec([angle_rad(t) * AXIS for t in times]).inv()).magnitude()


def test_a_slew_that_speeds_up_is_read_between_its_samples_and_after_the_last():
    """A chord would be off by 0.9 mrad a quarter of the way between two samples, and by 3.8 half a period after."""
    assert errors_rad(lambda t: 0.01 * t**2 / 2, [4.25, 7.5, 8.5]).max() < 5e-5


@pytest.mark.parametrize(
    "angle_rad", [lambda t: 0.01 * t + 0.1 * (t >= 4), lambda t: 0.01 * t + 0.05 * max(t - 4, 0)], ids=["angle", "rate"]
)
def test_a_step_does_not_bend_the_attitude_beside_it(angle_rad):
    assert errors_rad(angle_rad, [2.5, 4.5, 5.5, 6.5]).max() < 5e-6
