"""The simulated world: true motion, images and clouds. Internal to relnav."""
