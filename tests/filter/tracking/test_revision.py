import numpy as np
import pytest

from relnav_filter.core.blocks import Belief, Block, Layout
from relnav_filter.core.predictor import State
from relnav_filter.core.ukf import Measurement, Unscented
from relnav_filter.tracking.priors import HeavyTails
from relnav_filter.tracking.revision import Hypothesis, Inflation, PriorExchange, revised

UKF = Unscented(0.5, 2, 0)


@pytest.mark.parametrize("wanted", [0.1, 9.0], ids=["narrower", "wider"])
def test_an_exchanged_prior_gives_what_starting_from_it_would_have(wanted):
    rng, start = np.random.default_rng(900), np.array([1.0, -2.0, 0.5, 0.5])
    H, z = rng.normal(size=(3, 4)), rng.normal(size=3)
    layout = Layout([Block("a", start[:2], 1.0), Block("b", start[2:], 1.0)])

    def posterior(variance):
        information = np.diag([1, 1, 1 / variance, 1 / variance])
        covariance = np.linalg.inv(information + H.T @ H)
        return Belief(layout, covariance @ (information @ start + H.T @ z), covariance)

    exchange = PriorExchange(Hypothesis("another prior", ("b",)), layout.in_covariance["b"], 0.5, 1.0, wanted)
    got = revised(State(0.0, posterior(1.0)), exchange).belief
    assert np.allclose(got.mean, posterior(wanted).mean)
    assert np.allclose(got.covariance, posterior(wanted).covariance)


def test_a_refuted_prior_gives_the_posterior_of_a_wider_one():
    def posterior(sigma, z):
        prior = Layout([Block("pose", 0.0, 100.0), Block("mount", 0.0, sigma)]).prior()
        both = Measurement(np.array([0.0, z]), np.eye(2), lambda s: np.hstack([s["pose"], s["pose"] + s["mount"]]))
        return prior, UKF.update(prior, UKF.innovation(prior, both))[0]

    prior, narrow = posterior(1.0, 12.0)
    (exchange,) = HeavyTails.of(prior, ("mount",)).review(prior, State(0.0, narrow))
    reviewed, (_, wide) = revised(State(0.0, narrow), exchange).belief, posterior(3.0, 12.0)
    assert reviewed.mean == pytest.approx(wide.mean)
    assert reviewed.covariance == pytest.approx(wide.covariance)
    plausible = State(0.0, posterior(1.0, 3.0)[1])
    assert not list(HeavyTails.of(prior, ("mount",)).review(prior, plausible))


def test_a_revision_may_touch_only_what_its_hypothesis_frees():
    state = State(0.0, Layout([Block("pose", 0.0, 1.0), Block("mount", 0.0, 1.0)]).prior())
    knock = Hypothesis("a knock", ("mount",))
    assert revised(state, Inflation(knock, {"mount": np.eye(1)})).belief.covariance.diagonal().tolist() == [1, 2]
    with pytest.raises(ValueError, match="'a knock' changes a block that it does not free"):
        revised(state, Inflation(knock, {"pose": np.eye(1)}))
