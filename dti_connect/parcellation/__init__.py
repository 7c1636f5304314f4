"""Turn streamline counts into parcels of the seed, and measure those parcels."""
