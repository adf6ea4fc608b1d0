import numpy as np
import pytest

from relnav_filter.core.blocks import Belief, Block, Layout, Step
from relnav_filter.core.ukf import Measurement, Unscented
from relnav_filter.paper.mtf import mtf
from relnav_filter.paper.process_noise import Printed, Repaired, Variational

UKF = Unscented(0.5, 2, 0)
LAYOUT = Layout([Block("x", [0.0, 0.0], 1.0)])


def test_mtf_adds_each_rows_excess_only_when_the_trace_is_exceeded():
    def tuned(z):
        return mtf(UKF.innovation(LAYOUT.prior(), Measurement(np.array(z), 2 * np.eye(2), lambda s: s["x"]))).noise

    assert tuned([5.0, 1.0]) == pytest.approx(np.diag([24, 2]))
    assert tuned([2.0, 1.0]) == pytest.approx(np.diag([2, 2]))


def test_the_printed_q_term_is_the_papers_and_is_refused_when_it_breaks_the_covariance():
    printed = Printed(np.arange(2))
    assert printed.term(np.eye(2), np.diag([3.0, 1]), np.diag([2.0, 1]), np.eye(2)).tolist() == [[8, 0], [0, 0]]
    assert printed.repairs == 0
    assert not printed.term(np.diag([9.0, 1]), np.eye(2), np.diag([3.0, 1]), np.eye(2)).any()
    assert printed.repairs == 1


def test_the_repaired_q_term_is_positive_and_has_the_units_of_p():
    matrices = np.eye(12), np.diag([2.0] * 6 + [0.5] * 6), np.eye(12), np.eye(12)
    term = Repaired(np.arange(3, 9)).term(*matrices)
    assert np.allclose(term, np.diag([0.25] * 6 + [0] * 6))
    assert np.allclose(Repaired(np.arange(3, 9)).term(*(1e-6 * m for m in matrices)), 1e-6 * term, atol=1e-15)


def test_the_variational_q_grows_with_large_corrections_and_shrinks_with_none():
    noise, (predicted, updated) = (
        Variational(np.arange(2), 9.0),
        (Belief(LAYOUT, np.zeros(2), k * np.eye(2)) for k in (2, 1)),
    )
    noise.adapted(np.eye(2), Step(0, 1))
    noise.learn(predicted, updated, np.array([3.0, 0]))
    assert noise.adapted(np.eye(2), Step(1, 2)).diagonal() == pytest.approx([1 + (9 - 1) / 4 / 10, 1 - 1 / 4 / 10])
