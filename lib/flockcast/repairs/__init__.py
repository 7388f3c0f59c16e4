"""Judgements about a history. Each file makes one, and returns what it found.

Shapes in docstrings: `n` counts the series of a batch, `N` their past values, and `rows` the periods
of their `Timeline`, which is each series' history followed by its horizon.
"""
