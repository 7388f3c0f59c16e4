"""Ways to divide series among global models."""
