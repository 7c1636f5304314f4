"""Many results together: atlases, overlap, volumes and look-up."""
