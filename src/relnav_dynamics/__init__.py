"""The chaser's orbit, relative motion, the tumble, the Sun and the Earth's shadow. Internal to relnav."""
