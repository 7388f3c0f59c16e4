"""The same kernels without Spark, for data that fits in memory."""

import numpy as np
import pandas as pd

from flockcast.calendars.inference import infer_calendar
from flockcast.config.settings import Settings
from flockcast.core.panel import MemoryPanel
from flockcast.errors import InputError
from flockcast.files.to_long import from_pandas
from flockcast.preparation.long_rows import covariates_of, rows_by_series, stamps_of
from flockcast.preparation.packing import PackingError
from flockcast.task import Task


def pack_in_memory(
    data: pd.DataFrame, settings: Settings, future: pd.DataFrame | None = None
) -> tuple[MemoryPanel, Task]:
    table = from_pandas(data, settings).table
    ahead = None if future is None else from_pandas(future, settings.for_future()).table
    stamps, clock = stamps_of(table[settings.time_col], settings)
    calendar = infer_calendar(stamps, clock, settings.freq)
    covariates = covariates_of(table, settings)
    packer = settings.packer(calendar, covariates, np.unique(stamps), ahead is not None)
    try:
        panel = MemoryPanel.of(packer.pack(rows_by_series(table, ahead, settings)))
    except PackingError as refusal:
        raise InputError(str(refusal)) from None
    return panel, settings.task(calendar, covariates)
