"""Finding the sensor that is broken, and bounding the error."""
