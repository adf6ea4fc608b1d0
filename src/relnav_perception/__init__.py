"""From pixels and clouds to named corners with depth. Internal to relnav."""
