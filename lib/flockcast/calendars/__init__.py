"""Timestamps to period numbers and back."""
