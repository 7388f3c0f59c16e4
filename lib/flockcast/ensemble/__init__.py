"""Fitting, validating and applying a whole ensemble."""
