"""Rotations, cameras, the target, ray casting and the readers of users' files. Internal to relnav."""
