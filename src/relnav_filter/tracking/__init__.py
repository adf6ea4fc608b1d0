"""Starting, guarding and ending a track, written once for any number of sensors."""
