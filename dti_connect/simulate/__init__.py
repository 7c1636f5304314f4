"""Simulate scans and cohorts whose true parcels are known."""
