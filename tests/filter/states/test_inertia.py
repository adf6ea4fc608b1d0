import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from relnav_filter.states import inertia


@given(st.lists(st.floats(-1, 1), min_size=5, max_size=5))
def test_every_sigma_points_inertia_is_a_real_bodys(terms):
    xx, yy, zz, xy, xz, yz = inertia.possible_tensor(np.array(terms), 0)
    least, middle, most = np.linalg.eigvalsh([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])
    assert least > 0
    assert least + middle >= most
