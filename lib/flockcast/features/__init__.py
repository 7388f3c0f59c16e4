"""Numbers that describe a series."""
