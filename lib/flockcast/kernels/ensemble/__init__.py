"""Training, validating and applying a whole ensemble."""
