from datetime import datetime, timezone

import numpy as np

from relnav_dynamics.sun import days_since_j2000
from relnav_dynamics.teme import R_eme2000_teme


def test_teme_turns_into_eme2000_as_in_vallados_example():
    """The figures are those of "Revisiting Spacetrack Report #3". The two frames are 9 km apart there."""
    days = days_since_j2000(datetime(2004, 4, 6, 7, 51, 28, 386009, timezone.utc))
    turned_km = R_eme2000_teme(days) @ (5094.18016210, 6127.64465950, 6380.34453270)
    assert np.linalg.norm(turned_km - (5102.5096, 6123.01152, 6378.1363)) < 0.025
