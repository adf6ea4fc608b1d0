"""The command line. Internal to relnav."""
