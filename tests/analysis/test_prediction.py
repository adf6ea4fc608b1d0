import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from relnav import Estimate, read_run
from relnav_analysis.prediction import prediction_summary
from relnav_analysis.run_folder import RunWriter

ARM_M, MOUNT = np.array([4.0, 0, 1]), Rotation.from_euler("y", 90, degrees=True)


def spinning(t, fast=0.0):
    return Rotation.from_rotvec([0, 0, 0.05 * t + fast])


def state(t, x=0.0):
    return np.r_[x, -30, 0, 0, 0, 0, spinning(t).as_quat(), 0, 0, 0.05]


@pytest.mark.parametrize(("truth", "offset_m"), [(True, 0.003), (False, 0.0)])
def test_a_prediction_is_scored_against_the_truth_or_else_the_later_estimate(tmp_path, envisat, truth, offset_m):
    """The predictions spin too fast by 1e-4 rad/s, and the estimate is 3 mm off along z."""
    with RunWriter(tmp_path, envisat) as writer:
        for t in range(91):
            writer.add_estimate(Estimate(t, "tracking", state(t), np.eye(12)))
            if truth:
                writer.add_truth(t, state(t) + 0.003 * np.eye(13)[2])
        for t in (20, 40, 60, 80):
            turns = {h: spinning(t + h, 1e-4 * h) for h in (0, 10, 20)}
            poses = {h: [*(R.apply(ARM_M) - (0, 30, 0)), *(R * MOUNT).as_quat()] for h, R in turns.items()}
            writer.add_prediction(t, [["ring", h, *pose, *[0.002] * 6] for h, pose in poses.items()])
    summary = prediction_summary(read_run(tmp_path))
    ring, errors_m = summary["frames"]["ring"], np.hypot(4 * 1e-4 * np.array([0, 10, 20]), offset_m)
    assert (summary["against"], summary["from_s"]) == ("truth" if truth else "estimate", 30)
    assert (ring["horizon_s"], ring["predictions"]) == ([0, 10, 20], [3, 3, 2])
    assert ring["position_mm"] == pytest.approx(1e3 * errors_m, abs=1e-4)
    assert ring["attitude_deg"] == pytest.approx(np.degrees([0, 1e-3, 2e-3]), abs=1e-9)
    assert ring["position_z_squared"] == pytest.approx((errors_m / 0.002) ** 2 / 3, abs=1e-4)
