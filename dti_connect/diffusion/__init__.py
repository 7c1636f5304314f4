"""Work on the diffusion images themselves, before directions are sampled."""
