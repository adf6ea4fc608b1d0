import numpy as np
import pytest

from relnav_filter.adaptation.prior_exchange import exchanged
from relnav_filter.core.blocks import Belief, Block, Layout


@pytest.mark.parametrize("wanted", [0.1, 9.0], ids=["narrower", "wider"])
def test_an_exchanged_prior_gives_what_starting_from_it_would_have(wanted):
    rng, start = np.random.default_rng(900), np.array([1.0, -2.0, 0.5, 0.5])
    H, z = rng.normal(size=(3, 4)), rng.normal(size=3)
    layout = Layout([Block("a", start[:2], 1.0), Block("b", start[2:], 1.0)])

    def posterior(variance):
        information = np.diag([1, 1, 1 / variance, 1 / variance])
        covariance = np.linalg.inv(information + H.T @ H)
        return Belief(layout, covariance @ (information @ start + H.T @ z), covariance)

    got = exchanged(posterior(1.0), layout.in_covariance["b"], 0.5, 1.0, wanted)
    assert np.allclose(got.mean, posterior(wanted).mean)
    assert np.allclose(got.covariance, posterior(wanted).covariance)
