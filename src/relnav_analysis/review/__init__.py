"""What a review board asks of a run: its requirements, its events and its verdict."""
