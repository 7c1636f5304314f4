"""Simulated scans and cohorts, with known truth."""
