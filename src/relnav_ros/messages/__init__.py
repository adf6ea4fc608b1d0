"""Codecs between ROS messages and arrays."""
