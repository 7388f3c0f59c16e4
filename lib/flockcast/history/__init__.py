"""What a series' past says: its effects, and the judgements that give a `Diagnosis`.

Shapes in docstrings: `n` counts the series of a batch, `N` their past values, and `rows` the periods
of their `Timeline`, which is each series' history followed by its horizon.
"""
