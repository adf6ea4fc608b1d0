import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from relnav_geometry import rotations

triples = st.tuples(*[st.floats(-3, 3)] * 3)


@given(triples, triples, triples)
def test_products_and_matrices_equal_scipys(a, b, v):
    both = rotations.multiply(rotations.exp(a), rotations.exp(b))
    expected = Rotation.from_rotvec(a) * Rotation.from_rotvec(b)
    assert np.allclose(rotations.matrix(both), expected.as_matrix())
    assert np.allclose(rotations.rotate(both, v), expected.apply(v))
    assert np.isclose(abs(np.dot(rotations.turn_into(expected.as_matrix()), expected.as_quat())), 1)


@given(st.tuples(*[st.floats(-1.7, 1.7)] * 3))
def test_the_attitude_error_is_four_times_the_mrp_for_either_sign_of_the_quaternion(turn):
    q, expected = rotations.exp(turn), 4 * Rotation.from_rotvec(turn).as_mrp()
    assert np.allclose(rotations.to_mrp(q), expected)
    assert np.allclose(rotations.to_mrp(tuple(-x for x in q)), expected)
    assert np.allclose(rotations.from_mrp(tuple(expected)), q)


@given(st.tuples(*[st.floats(-1.7, 1.7)] * 3), st.sampled_from([1, -1]))
def test_log_undoes_exp_for_either_sign_of_the_quaternion(turn, sign):
    assert np.allclose(rotations.log(tuple(sign * x for x in rotations.exp(turn))), turn)
