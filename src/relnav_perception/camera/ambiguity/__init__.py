"""Tests that a sequence of frames gives, for what one frame cannot tell: a mirrored image, and a flipped target."""
