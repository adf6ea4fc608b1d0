import numpy as np
import pytest

from relnav_filter.tracking.health import Health

OFFSET = np.array([0.6, 0, 0, 0.03, 0, 0])


def taken_back_after_a_reset():
    health = Health()
    health.refute(0.0, OFFSET, "the LiDAR's calibration is outside its physical bounds")
    health.blame(2.0, OFFSET, "the LiDAR", "the camera")
    health.on("followed")
    return health


def condition_after_agreeing(health, times):
    for t in times:
        health.agree(t)
    return health.at(t)


def test_a_sensor_that_keeps_fitting_with_its_calibration_reset_is_cleared():
    health = taken_back_after_a_reset()
    assert condition_after_agreeing(health, range(5, 40)) == "unresolved"
    assert condition_after_agreeing(health, range(40, 50)) == "consistent"
    assert not health.doubt(50).any()


def test_a_few_readings_after_a_long_silence_do_not_clear_it():
    assert condition_after_agreeing(taken_back_after_a_reset(), range(200, 205)) == "unresolved"


@pytest.mark.parametrize(
    "event",
    [lambda health: health.recalibrate(4.0), lambda health: health.jump(4.0, OFFSET, np.zeros(6), "it", np.ones(6))],
    ids=["the calibration is opened again", "the pose jumps"],
)
def test_agreement_shows_nothing_once_something_else_could_explain_it(event):
    health = taken_back_after_a_reset()
    event(health)
    assert condition_after_agreeing(health, range(5, 200)) == "unresolved"
