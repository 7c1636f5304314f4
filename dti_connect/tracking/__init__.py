"""Tractography: draw streamlines through fibre orientations, and count where they go.

The FSL counterpart is probtrackx2. `connectivity` is the entry point. `regions` combines the
target, waypoint, termination and exclusion masks, which `probabilistic` and `deterministic` apply.
"""
