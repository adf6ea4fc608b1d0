"""What outlasts a run: checkpoints, and the calibration that the next run starts from."""
