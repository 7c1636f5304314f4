"""Combine the results of many scans: atlases, overlap, test-retest statistics and look-up."""
