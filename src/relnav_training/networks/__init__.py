"""The networks, and how each is fitted and exported."""
