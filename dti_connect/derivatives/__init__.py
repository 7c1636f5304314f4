"""What a run writes: names, sidecars, tables and provenance."""
