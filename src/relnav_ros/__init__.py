"""Topics, messages, bags, and what all nodes share.

Only `node`, `source`, the clocks, `encode` and `display` need ROS. Internal to relnav.
"""
