"""A map of a target that has no mesh, built from its clouds: keyframes, their joint adjustment, and a surface."""
