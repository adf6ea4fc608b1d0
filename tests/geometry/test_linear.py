import numpy as np

from relnav_geometry.linear import factor, inverse_of, is_definite, solved


def test_solutions_equal_numpys_whatever_the_units():
    rng, units = np.random.default_rng(900), np.logspace(-6, 6, 7)
    root, vector = rng.normal(size=(7, 12)), rng.normal(size=7)
    plain, scale = root @ root.T, np.outer(units, units)
    assert is_definite(plain * scale)
    assert np.allclose(factor(plain)[0], np.linalg.cholesky(plain))
    assert np.allclose(inverse_of(plain * scale) * scale, np.linalg.inv(plain))
    assert np.allclose(solved(plain * scale, vector * units) * units, np.linalg.solve(plain, vector))


def test_a_singular_system_is_solved_and_an_indefinite_one_is_named():
    singular = np.array([[4.0, 2.0, 0.0], [2.0, 1.0, 0.0], [0.0, 0.0, 9.0]])
    vector = singular @ [1.0, 2.0, 3.0]
    assert not is_definite(singular)
    assert np.allclose(singular @ solved(singular, vector), vector)
    assert factor(singular)[1] == 0
    assert np.isclose(factor(np.array([[1.0, 2.0], [2.0, 1.0]]))[1], 3)
