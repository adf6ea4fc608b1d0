"""How near the chaser is to the target, and how near it would come without thrust."""
