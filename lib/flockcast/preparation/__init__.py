"""Rows to regular series, ready for models."""
