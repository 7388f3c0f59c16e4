"""The effects model: one regression per series on its level, trend, seasons, calendar and covariates.

Shapes in docstrings: `n` counts the series of a batch, `N` their past values, and `rows` the periods
of their `Timeline`, which is each series' history followed by its horizon.
"""
