"""From counts of streamlines to parcels and their measures."""
