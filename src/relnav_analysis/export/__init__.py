"""A run handed to flight dynamics: the target in inertial space, in the CCSDS formats."""
