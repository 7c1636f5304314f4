"""Estimate the fibre orientations in each voxel, and their uncertainty.

`fitting` is the entry point. The models are `ball_and_stick` (by MCMC, as in FSL's bedpostx),
`tensor_posterior`, `pico` and `regularisation`. Each one produces an `OrientationField`.
"""
