"""From an image to the target's corners."""
