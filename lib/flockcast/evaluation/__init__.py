"""Metrics, significance tests and simulated series."""
