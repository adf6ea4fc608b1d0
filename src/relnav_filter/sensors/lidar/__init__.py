"""A LiDAR or a depth camera, whose cloud is registered to the mesh and fused as one pose."""
