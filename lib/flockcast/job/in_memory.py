"""Pack a pandas frame without a job, for benchmarks and tests of the kernels."""

import pandas as pd

from flockcast.config.settings import Settings
from flockcast.core.panel import MemoryPanel
from flockcast.engines.local.rows import LocalRows
from flockcast.engines.local.workers import Workers
from flockcast.errors import InputError
from flockcast.files.options import InputOptions
from flockcast.files.to_long import from_pandas
from flockcast.job.input import FromStoredRun, read_input
from flockcast.preparation.packing import PackingError
from flockcast.task import Task


def pack_in_memory(
    data: pd.DataFrame, settings: Settings, future: pd.DataFrame | None = None
) -> tuple[MemoryPanel, Task]:
    def rows(frame: pd.DataFrame, options: InputOptions) -> LocalRows:
        return LocalRows.of(from_pandas(frame, options), options, Workers())

    future_rows = None if future is None else rows(future, settings.for_future())
    input = read_input(rows(data, settings), future_rows, settings, FromStoredRun())
    try:
        return MemoryPanel.of(input.packer.pack(input.by_series().collect())), input.task
    except PackingError as refusal:
        raise InputError(str(refusal)) from None
