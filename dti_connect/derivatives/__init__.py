"""The BIDS derivatives that a run writes: file names, sidecars, tables and provenance."""
