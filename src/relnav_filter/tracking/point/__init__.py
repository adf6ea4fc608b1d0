"""The phases `bearing` and `position`: the track of a target whose attitude is not known."""
