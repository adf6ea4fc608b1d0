"""Learning R and Q in flight, and the adaptations of the paper."""
