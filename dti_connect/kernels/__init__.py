"""The compiled inner loops, with the Python functions that prepare their arrays.

`sampler` runs the MCMC of the ball-and-stick model, and `tracker` runs probabilistic tractography.
Each Cython module has a name that starts with an underscore, and is called only from this package.
"""
