"""Models that are fitted across series."""
