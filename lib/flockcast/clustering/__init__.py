"""Groupings: the ways to divide series among global models."""
