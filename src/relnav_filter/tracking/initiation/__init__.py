"""Starting a track from the poses that any sensor proposes."""
