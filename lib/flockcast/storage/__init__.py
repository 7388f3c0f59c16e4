"""Output tables and working data."""
