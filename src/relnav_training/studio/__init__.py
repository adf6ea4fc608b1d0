"""Domain randomisation: small pictures of a craft in any finish, light and camera, drawn anew for every batch."""
