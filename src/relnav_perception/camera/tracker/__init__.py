"""A model-based tracker: from a predicted pose and the mesh alone, the pose that an image shows."""
