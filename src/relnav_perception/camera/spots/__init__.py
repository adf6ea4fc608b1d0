"""A target that is too small for a pose: the spots of an image, and which of them move against the sky."""
