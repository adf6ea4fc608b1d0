"""The chaser's own sensors: its odometry, its accelerometer and its gyro."""
