"""Networks and trees, without any notion of a series."""
