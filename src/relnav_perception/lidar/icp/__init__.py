"""Local registration: a cloud is fitted to the mesh from a guess of the pose."""
