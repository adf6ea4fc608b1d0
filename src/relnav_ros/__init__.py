"""Topics, messages, bags, and what all nodes share.

Only `node`, `encode` and `display` need ROS. Internal to relnav.
"""
