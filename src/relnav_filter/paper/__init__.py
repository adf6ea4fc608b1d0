"""The published filter's variants: 3D points, MTF, the Q terms and their baselines. All are off by default."""
