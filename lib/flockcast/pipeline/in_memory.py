"""The same kernels without Spark, for data that fits in memory."""

import numpy as np
import pandas as pd

from flockcast.config.settings import Settings
from flockcast.errors import InputError
from flockcast.kernels.calendars.inference import infer_calendar
from flockcast.kernels.ensemble.panel import MemoryPanel
from flockcast.kernels.reading.tidy import from_pandas
from flockcast.kernels.series.in_memory import covariates_of, rows_by_series, stamps_of
from flockcast.kernels.series.packing import Refusal
from flockcast.kernels.task import Task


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
    except Refusal as refusal:
        raise InputError(str(refusal)) from None
    return panel, settings.task(calendar, covariates)
