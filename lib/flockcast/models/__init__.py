"""The models that can be members of an ensemble."""
