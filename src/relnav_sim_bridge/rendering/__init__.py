"""Drawing the true target as a camera sees it."""
