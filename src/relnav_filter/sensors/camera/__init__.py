"""A camera, which measures the pixels of named corners."""
