"""The node graph: its description, and the two ways to start it. Internal to relnav."""
