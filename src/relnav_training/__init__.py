"""Targets from meshes, data sets, the networks, training and evaluation. Internal to relnav."""
