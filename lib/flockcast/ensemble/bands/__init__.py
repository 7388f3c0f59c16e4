"""Bounds around a forecast: its spread, their calibration, and outcomes that are in doubt."""
