"""What a search in clouds hands to the filter."""

from dataclasses import dataclass

from relnav_io.arrays import Array


@dataclass(frozen=True, eq=False)
class Kinematics:
    """The motion of the target's origin, good enough to start a track from."""

    t: float
    state: Array
    """Position, velocity and quaternion (x, y, z, w) of `target` in `lvlh`, then its rate in its own axes."""
    covariance: Array
    """12 x 12, with the attitude as a small turn about `lvlh`'s axes. It is generous, and allows for the range bias."""
