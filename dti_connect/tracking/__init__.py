"""Draw streamlines through an orientation field, and count where they go."""
