"""Fitting a mesh to a scan: locally from a prediction (ICP), and globally from nothing."""
