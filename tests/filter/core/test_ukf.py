import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import least_squares

from relnav_dynamics.setup import Setup
from relnav_filter.core.blocks import Belief, Block, Layout, Step
from relnav_filter.core.predictor import State
from relnav_filter.core.smoother import smooth
from relnav_filter.core.ukf import Measurement, Unscented
from relnav_filter.design import Design
from relnav_filter.settings import FilterSettings

START = np.array([3, -30, 2, 0.1, 0, -0.2, 0, 0, 0, 1, 0, 0, 0.0])
F = np.kron([[1, 1], [0, 1]], np.eye(3))
Q = 0.25 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(3))
H = np.eye(3, 6)


def twelve_states(target, smoothing=False, **settings):
    return Design(
        FilterSettings(preset="paper", lidar_bias=False, **settings), target, Setup(), (), smoothing=smoothing
    )


@pytest.fixture
def design(envisat):
    """In free space the translation is linear, so its answers have a closed form."""
    return twelve_states(envisat, smoothing=True, q_adaptation="none", acceleration_noise=0.5, alpha=0.5)


def first(design, covariance=None):
    belief = design.layout.prior({"motion": np.diag([4.0] * 6 + [1e-4] * 6) if covariance is None else covariance})
    belief["motion"][:] = START
    return State(0.0, belief)


def fuse(design, state, measure, z, R):
    measurement = Measurement(z, R, lambda states: np.array([measure(row) for row in states["motion"]]))
    return state.believing(design.ukf.update(state.belief, design.ukf.innovation(state.belief, measurement))[0])


def test_two_updates_after_one_prediction_equal_the_linear_kalman_filter(design):
    state, x, P = design.predictor.predict(first(design), 1.0), F @ START[:6], 4 * F @ F.T + Q
    for z in np.array([[3.5, -29, 1], [2.5, -31, 2]]):
        state = fuse(design, state, lambda s: s[:3], z, 0.3 * np.eye(3))
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + 0.3 * np.eye(3))
        x, P = x + K @ (z - H @ x), P - K @ H @ P
    assert np.allclose(state.belief.mean[:6], x, rtol=0, atol=1e-11)
    assert np.allclose(state.belief.covariance[:6, :6], P, rtol=0, atol=1e-11)


def test_the_smoother_equals_batch_least_squares(design):
    measured, states = START[:3] + np.random.default_rng(0).normal(size=(5, 3)), [first(design)]
    information, pull = np.zeros((36, 36)), np.zeros(36)
    information[:6, :6], pull[:6] = np.eye(6) / 4, START[:6] / 4
    for k, z in enumerate(measured, 1):
        states.append(fuse(design, design.predictor.predict(states[-1], k), lambda s: s[:3], z, np.eye(3)))
        now, step = np.eye(6, 36, 6 * k), np.eye(6, 36, 6 * k) - F @ np.eye(6, 36, 6 * k - 6)
        information += step.T @ np.linalg.inv(Q) @ step + now.T @ H.T @ H @ now
        pull += now.T @ H.T @ z
    smoothed, covariance = smooth(states), np.linalg.inv(information)
    assert np.allclose([b.mean[:6] for b in smoothed], (covariance @ pull).reshape(6, 6), rtol=0, atol=1e-9)
    assert np.allclose(smoothed[2].covariance[:6, :6], covariance[12:18, 12:18], rtol=0, atol=1e-9)


def test_a_nonlinear_update_equals_filterpys(design):
    def range_and_bearings(s):
        return np.array([np.linalg.norm(s[:3]), s[0] / s[1], s[2] / s[1]])

    z, R, sigma = np.array([28.0, -0.15, 0.0]), np.diag([0.1, 1e-4, 1e-4]), MerweScaledSigmaPoints(12, 0.5, 2, 0)
    peer = UnscentedKalmanFilter(12, 3, 1.0, range_and_bearings, lambda x, dt: x, sigma)
    peer.x, peer.P, peer.Q = np.r_[START[:6], np.zeros(6)], first(design).belief.covariance, np.zeros((12, 12))
    peer.predict()
    peer.update(z, R)
    ours = fuse(design, first(design), range_and_bearings, z, R).belief
    assert np.allclose(ours.mean[:6], peer.x[:6], rtol=0, atol=1e-9)
    assert np.allclose(ours.covariance, peer.P, rtol=0, atol=1e-9)


def test_an_attitude_sigma_of_90_degrees_does_not_flip_the_mean(design):
    wide = first(design, np.diag([1.0] * 6 + [(np.pi / 2) ** 2] * 3 + [1e-6] * 3))
    assert design.predictor.predict(wide, 10).belief.mean[6:10] == pytest.approx([0, 0, 0, 1], abs=1e-3)


@given(st.integers(0, 10**6), st.integers(1, 12))
def test_a_covariance_of_any_rank_stays_valid_through_a_step(envisat, seed, rank):
    design = twelve_states(envisat)
    root = np.random.default_rng(seed).normal(size=(12, rank)) * 0.01
    state = design.predictor.predict(first(design, root @ root.T), 1.0, outage=True)
    P = fuse(design, state, lambda s: s[:3], START[:3], 1e-6 * np.eye(3)).belief.covariance
    assert np.allclose(P, P.T, rtol=0, atol=1e-15)
    assert np.linalg.eigvalsh(P)[0] > -1e-12 * np.trace(P)


def test_an_indefinite_covariance_is_repaired_and_counted(design):
    covariance = np.eye(12) * 1e-4
    covariance[0, 1] = covariance[1, 0] = 1.001e-4
    predicted = design.predictor.predict(first(design, covariance), 1.0)
    assert design.ukf.repairs == 1
    assert np.linalg.eigvalsh(predicted.belief.covariance)[0] > 0


def test_a_considered_block_widens_the_others_as_in_schmidts_filter_and_is_never_corrected():
    prior = Layout(
        [Block("x", 1.0, 2.0), Block("c", 5.0, 1.0, role="considered"), Block("k", 3.0, 9.0, role="fixed")]
    ).prior()
    ukf, total = Unscented(0.5, 2, 0), Measurement(np.array([15.0]), np.eye(1), lambda s: s["x"] + s["c"] + s["k"])
    posterior, _ = ukf.update(prior, ukf.innovation(prior, total))
    assert [posterior[name][0] for name in "xck"] == pytest.approx([1 + 4 / 6 * 6, 5, 3])
    assert posterior.covariance == pytest.approx(np.array([[4 - 16 / 6, -4 / 6], [-4 / 6, 1]]))


def test_the_iterated_update_finds_the_most_probable_state_where_one_step_does_not():
    def ranges(places):
        return np.linalg.norm(places[:, None] - [[0, 0], [4, 0]], axis=2)

    prior, z = Layout([Block("place", [2.0, 3.0], 1.0)]).prior(), ranges(np.array([[0.8, 1.7]]))[0]
    best = least_squares(lambda x: np.r_[(ranges(x[None])[0] - z) / 0.01, x - prior.mean], prior.mean).x

    def updated(ukf):
        return ukf.update(prior, ukf.innovation(prior, Measurement(z, 1e-4 * np.eye(2), lambda s: ranges(s["place"]))))[
            0
        ]

    assert updated(Unscented(0.1, 2, 0, curvature=lambda _: 0.1)).mean == pytest.approx(best, abs=1e-4)
    assert np.linalg.norm(updated(Unscented(0.1, 2, 0)).mean - best) > 0.1


def test_blocks_that_get_no_sigma_points_follow_as_in_the_linear_kalman_filter():
    class Place(Block):
        reads = ("speed",)

        def propagate(self, points, step):
            points["place"][:] += step.duration_s * points["speed"]

    fading, walking = Block("fading", 3.0, 2.0, memory_s=5.0), Block("walking", 4.0, 1.0, walk=0.5)
    layout, rng = (
        Layout([fading, Place("place", 1.0, 1.0), Block("speed", 2.0, 1.0), walking]),
        np.random.default_rng(1),
    )
    root, decay, ukf = rng.normal(size=(4, 4)), np.exp(-2 / 5), Unscented(0.5, 2, 0)
    before = Belief(layout, layout.prior().mean, root @ root.T)
    transition = np.array([[decay, 0, 0, 0], [0, 1, 2, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    x, P = transition @ before.mean, transition @ before.covariance @ transition.T
    P += np.diag([4 * (1 - decay**2), 0, 0, 0.5])
    predicted, cross = ukf.predict(before, Step(0, 2), layout.noise(before, Step(0, 2)))
    assert (predicted.mean, predicted.covariance) == (pytest.approx(x), pytest.approx(P))
    assert cross() == pytest.approx(before.covariance @ transition.T)

    innovation = ukf.innovation(predicted, Measurement(np.array([9.0]), np.eye(1), lambda s: s["place"], ("place",)))
    updated, gain = ukf.update(predicted, innovation)[0], P[1] / (P[1, 1] + 1)
    assert innovation.root.shape == (4, 1)
    assert updated.mean == pytest.approx(x + gain * (9 - x[1]))
    assert updated.covariance == pytest.approx(P - np.outer(gain, P[1]))
