# A scheduled run. Any option of the command line is a key here: see docs/configuration.md.
horizon: 6
preset: fast
id_col: [unique_id]
time_col: ds
target_col: y
max_fallback: 10
