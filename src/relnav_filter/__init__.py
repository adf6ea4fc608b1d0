"""The UKF, its measurement models, noise adaptation and modes. Internal to relnav."""
