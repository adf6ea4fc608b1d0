"""The state blocks, a file each."""
