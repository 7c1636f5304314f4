"""Aligning two images by their local correlation."""
