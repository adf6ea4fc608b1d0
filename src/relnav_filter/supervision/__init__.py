"""Starting, guarding and ending a track."""
