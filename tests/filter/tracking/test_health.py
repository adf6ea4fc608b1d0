import numpy as np

from relnav_filter.tracking.health import Health

OFFSET = np.array([0.6, 0, 0, 0.03, 0, 0])


def taken_back_after_a_reset():
    health = Health()
    health.refute(0.0, OFFSET, "the LiDAR's calibration is outside its physical bounds")
    health.blame(2.0, OFFSET, "the LiDAR", "the camera")
    health.on("followed")
    health.refute(3.0, OFFSET, "the LiDAR's calibration is outside its physical bounds")
    return health


def condition_after_agreeing(health, times, *, is_as_stated=True):
    for t in times:
        health.agree(t, is_as_stated=is_as_stated)
    return health.at(t)


def test_a_sensor_that_keeps_fitting_with_its_calibration_reset_is_cleared():
    health = taken_back_after_a_reset()
    assert condition_after_agreeing(health, range(5, 40)) == "unresolved"
    assert condition_after_agreeing(health, range(40, 50)) == "consistent"
    assert not health.doubt(50).any()


def test_a_few_readings_after_a_long_silence_do_not_clear_it():
    assert condition_after_agreeing(taken_back_after_a_reset(), range(200, 205)) == "unresolved"


def test_agreement_shows_nothing_if_the_calibration_has_left_its_prior_again():
    assert condition_after_agreeing(taken_back_after_a_reset(), range(5, 200), is_as_stated=False) == "unresolved"


def test_agreement_does_not_clear_a_jump_of_the_pose():
    health = taken_back_after_a_reset()
    health.jump(4.0, OFFSET, np.zeros(6), "chaser/odometry", np.ones(6))
    assert condition_after_agreeing(health, range(5, 200)) == "unresolved"
