"""Models that are fitted to each series alone."""
