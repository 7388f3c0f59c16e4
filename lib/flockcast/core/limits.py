"""Sizes beyond which input is refused. docs/input.md lists them."""

MAX_HORIZON = 10_000
MAX_SERIES_LENGTH = 5_000_000
# A series this long must have a row for at least one period in MAX_PERIODS_PER_ROW.
SPARSE_LENGTH = 200_000
MAX_PERIODS_PER_ROW = 1_000
MAX_GROUPS = 200
MAX_WORKBOOK_CELLS = 20_000_000
MAX_WORKBOOK_BYTES = 2 * 1024**3
