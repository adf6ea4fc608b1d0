"""The live view in a browser, on viser. It only listens to the graph."""
