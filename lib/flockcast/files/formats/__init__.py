"""Dates and numbers that are written as text."""
