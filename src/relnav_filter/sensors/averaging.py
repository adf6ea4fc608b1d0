"""The running mean that each sensor learns its noise with."""

SLOWEST = 0.02
"""A mean forgets over 50 samples. That follows a change of light within a minute, and leaves a variance 20 % noisy."""


def gain(count: int) -> float:
    """Give the weight of the newest of that many samples: an even share at first, and then a fixed one."""
    return max(1 / count, SLOWEST)
