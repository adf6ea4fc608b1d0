"""Global registration: the poses that could explain a cloud, with no guess."""
