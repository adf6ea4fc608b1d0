"""The manifold UKF and its smoother. Nothing here knows of spacecraft."""
