"""From a cloud to the pose of a mesh."""
