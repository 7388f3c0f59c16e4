"""The same kernels without Spark, for data that fits in memory."""

import numpy as np
import pandas as pd
import pyarrow as pa

from flockcast.config.settings import Settings
from flockcast.core.panel import MemoryPanel
from flockcast.errors import InputError
from flockcast.files.to_long import from_pandas
from flockcast.preparation.long_rows import covariates_of, rows_by_series, stamps_of
from flockcast.preparation.packing import PackingError
from flockcast.preparation.profile import InputProfile
from flockcast.task import Task


def pack_in_memory(
    data: pd.DataFrame, settings: Settings, future: pd.DataFrame | None = None
) -> tuple[MemoryPanel, Task]:
    table = from_pandas(data, settings).table
    ahead = None if future is None else from_pandas(future, settings.for_future()).table
    stamps, clock = stamps_of(table[settings.time_col], settings)
    values = table[settings.target_col].cast(pa.float64(), safe=False).to_numpy()
    distinct, at = np.unique(stamps, return_inverse=True)
    finite = np.isfinite(values)
    totals, counts = (np.bincount(at, one) for one in (np.where(finite, values, 0), finite))
    profile = InputProfile(distinct, totals, counts, rows=len(stamps), checksum=0)
    calendar = profile.calendar(clock, settings, settings.season)
    covariates = covariates_of(table, settings)
    packer = settings.packer(calendar, covariates, profile, ahead is not None)
    try:
        panel = MemoryPanel.of(packer.pack(rows_by_series(table, ahead, settings)))
    except PackingError as refusal:
        raise InputError(str(refusal)) from None
    return panel, settings.task(calendar, covariates)
