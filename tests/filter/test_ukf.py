import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from relnav_filter.motion import Motion, State
from relnav_filter.state import Belief

from relnav_dynamics.chaser import Chaser
from relnav_filter import adaptation, inertia, ukf
from relnav_filter.core.smoother import smooth
from relnav_filter.settings import FilterSettings

START = np.array([3, -30, 2, 0.1, 0, -0.2, 0, 0, 0, 1, 0, 0, 0.0])
F = np.kron([[1, 1], [0, 1]], np.eye(3))
Q = 0.25 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(3))
H = np.eye(3, 6)


@pytest.fixture
def motion(envisat):
    """In free space the translation is linear, so its answers have a closed form."""
    settings = FilterSettings(preset="paper", lidar_bias=False, q_adaptation="none", acceleration_noise=0.5, alpha=0.5)
    return Motion(settings, envisat, Chaser(None, False), False, smoothing=True)


def first(motion):
    return State(0.0, motion.first_belief(START, np.diag([4.0] * 6 + [1e-4] * 6)))


def fuse(motion, state, measure, z, R):
    points, errors = motion.unscented.points(state.belief)
    forecast = motion.unscented.forecast(errors, np.array([measure(point) for point in points]))
    return State(state.t, ukf.update(state.belief, forecast, z - forecast.mean, R, np.arange(len(z)))[0], state.link)


def test_two_updates_after_one_prediction_equal_the_linear_kalman_filter(motion):
    state, x, P = motion.predict(first(motion), 1.0), F @ START[:6], 4 * F @ F.T + Q
    for z in np.array([[3.5, -29, 1], [2.5, -31, 2]]):
        state = fuse(motion, state, lambda s: s[:3], z, 0.3 * np.eye(3))
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.3 * np.eye(3))
        x, P = x + K @ (z - H @ x), P - K @ H @ P
    assert np.allclose(state.belief.mean[:6], x, rtol=0, atol=1e-11)
    assert np.allclose(state.belief.covariance[:6, :6], P, rtol=0, atol=1e-11)


def test_the_smoother_equals_batch_least_squares(motion):
    measured, states = START[:3] + np.random.default_rng(0).normal(size=(5, 3)), [first(motion)]
    information, pull = np.zeros((36, 36)), np.zeros(36)
    information[:6, :6], pull[:6] = np.eye(6) / 4, START[:6] / 4
    for k, z in enumerate(measured, 1):
        states.append(fuse(motion, motion.predict(states[-1], k), lambda s: s[:3], z, np.eye(3)))
        now, step = np.eye(6, 36, 6 * k), np.eye(6, 36, 6 * k) - F @ np.eye(6, 36, 6 * k - 6)
        information += step.T @ np.linalg.inv(Q) @ step + now.T @ H.T @ H @ now
        pull += now.T @ H.T @ z
    smoothed, covariance = smooth(states), np.linalg.inv(information)
    assert np.allclose([b.mean[:6] for b in smoothed], (covariance @ pull).reshape(6, 6), rtol=0, atol=1e-9)
    assert np.allclose(smoothed[2].covariance[:6, :6], covariance[12:18, 12:18], rtol=0, atol=1e-9)


def test_a_nonlinear_update_equals_filterpys(motion):
    def range_and_bearings(s):
        return np.array([np.linalg.norm(s[:3]), s[0] / s[1], s[2] / s[1]])

    z, R, sigma = np.array([28.0, -0.15, 0.0]), np.diag([0.1, 1e-4, 1e-4]), MerweScaledSigmaPoints(12, 0.5, 2, 0)
    peer = UnscentedKalmanFilter(12, 3, 1.0, range_and_bearings, lambda x, dt: x, sigma)
    peer.x, peer.P, peer.Q = np.r_[START[:6], np.zeros(6)], first(motion).belief.covariance, np.zeros((12, 12))
    peer.predict()
    peer.update(z, R)
    ours = fuse(motion, first(motion), range_and_bearings, z, R).belief
    assert np.allclose(ours.mean[:6], peer.x[:6], rtol=0, atol=1e-9)
    assert np.allclose(ours.covariance, peer.P, rtol=0, atol=1e-9)


def test_an_attitude_sigma_of_90_degrees_does_not_flip_the_mean(motion):
    wide = State(0.0, motion.first_belief(START, np.diag([1.0] * 6 + [(np.pi / 2) ** 2] * 3 + [1e-6] * 3)))
    assert motion.predict(wide, 10).belief.mean[6:10] == pytest.approx([0, 0, 0, 1], abs=1e-3)


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_a_covariance_of_any_rank_stays_valid_through_a_step(envisat, seed, rank):
    motion = Motion(
        FilterSettings(preset="paper", lidar_bias=False), envisat, Chaser(None, False), False, smoothing=False
    )
    root = np.random.default_rng(seed).normal(size=(12, rank)) * 0.01
    state = motion.predict(State(0.0, motion.first_belief(START, root @ root.T)), 1.0, outage=True)
    P = fuse(motion, state, lambda s: s[:3], START[:3], 1e-6 * np.eye(3)).belief.covariance
    assert np.allclose(P, P.T, rtol=0, atol=1e-15)
    assert np.linalg.eigvalsh(P)[0] > -1e-12 * np.trace(P)


def test_an_indefinite_covariance_is_repaired_and_counted(motion):
    covariance = np.eye(12) * 1e-4
    covariance[0, 1] = covariance[1, 0] = 1.001e-4
    predicted = motion.predict(State(0.0, Belief(first(motion).belief.mean, covariance)), 1.0)
    assert motion.unscented.repairs == 1
    assert np.linalg.eigvalsh(predicted.belief.covariance)[0] > 0


def test_mtf_adds_each_rows_excess_only_when_the_trace_is_exceeded():
    spread, R, rows = np.eye(2), 2 * np.eye(2), np.arange(2)
    assert adaptation.mtf(np.array([5.0, 1.0]), spread, R, rows)[0].tolist() == [[24, 0], [0, 2]]
    assert adaptation.mtf(np.array([2.0, 1.0]), spread, R, rows)[0].tolist() == [[2, 0], [0, 2]]


def test_the_printed_q_term_is_the_papers_and_is_refused_when_it_breaks_the_covariance():
    term, valid = adaptation.printed_term(np.eye(2), np.diag([3.0, 1]), np.diag([2.0, 1]))
    assert (term.tolist(), valid) == ([[8, 0], [0, 0]], True)
    assert not adaptation.printed_term(np.diag([9.0, 1]), np.eye(2), np.diag([3.0, 1]))[1]


def test_the_repaired_q_term_is_positive_and_has_the_units_of_p():
    before, predicted = np.eye(12), np.diag([2.0] * 6 + [0.5] * 6)
    term = adaptation.repaired_term(before, predicted, np.eye(12), np.eye(12))
    assert np.allclose(term, np.diag([0.25] * 6 + [0] * 6))
    assert np.allclose(
        adaptation.repaired_term(1e-6 * before, 1e-6 * predicted, 1e-6 * np.eye(12), 1e-6 * np.eye(12)),
        1e-6 * term,
        atol=1e-15,
    )


def test_the_variational_q_grows_with_large_corrections_and_shrinks_with_none():
    noise, predicted, updated = np.eye(2), 2 * np.eye(2), np.eye(2)
    learnt = adaptation.variational_noise(noise, predicted, updated, np.array([3.0, 0]), 9.0)
    assert learnt.diagonal() == pytest.approx([1 + (9 - 1) / 4 / 10, 1 - 1 / 4 / 10])


@given(st.lists(st.floats(-1, 1), min_size=5, max_size=5))
def test_every_sigma_points_inertia_is_a_real_bodys(terms):
    xx, yy, zz, xy, xz, yz = inertia.possible_tensors(np.r_[np.zeros(14), terms, np.zeros(6)][None])[0]
    least, middle, most = np.linalg.eigvalsh([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    assert least > 0
    assert least + middle >= most
