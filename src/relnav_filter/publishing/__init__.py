"""What the filter's node sends: its estimates, its forecasts and its markers."""
