"""Errors, limits, and the readers of the files that users bring. Internal to relnav."""
