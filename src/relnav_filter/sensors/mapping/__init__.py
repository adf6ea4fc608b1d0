"""The sensors of a target that has no mesh: a LiDAR maps it, and every sensor follows that map."""
