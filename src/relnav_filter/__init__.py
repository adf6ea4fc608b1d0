"""The estimator: from geometry to a state with its covariance. Internal to relnav."""
