"""Levels above the series: their histories, and forecasts that add up."""
