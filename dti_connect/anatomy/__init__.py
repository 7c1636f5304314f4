"""Brain extraction, tissue classes, atlas labels, and the masks that guide tracking."""
