"""Local models for long or several seasons (Godahewa et al. 2023, section 3.1)."""

from typing import Any

import numpy as np
from pydantic import PositiveFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.features.stl import best_autoregression, stl
from flockcast.models.base import SeriesModel, TooShort
from flockcast.models.inputs.preprocessing import fourier
from flockcast.models.local.statistical import SLOW_MODEL_SECONDS, StatsforecastModel, regressors
from flockcast.task import Task

_TERMS = (1, 2, 3, 5, 8, 12, 18, 25)


class Tbats(StatsforecastModel):
    """Automatic TBATS (De Livera et al. 2011), with the seasons that the series has completed."""

    seconds: PositiveFloat | None = SLOW_MODEL_SECONDS

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        values = _at_least(8, batch.series(row))
        seasons = [round(season) for season in task.seasons_within(len(values) - 1, 1)]
        model = self.library().AutoTBATS(
            seasons or 1, use_boxcox=None if values.min() > 0 and task.aim == "median" else False
        )
        return model.forecast(y=values, h=task.horizon)["mean"]


class HarmonicRegression(StatsforecastModel):
    """DHR-ARIMA: Fourier terms and known covariates, with non-seasonal automatic ARIMA errors."""

    fourier_terms: PositiveInt | None = None
    """Pairs per season. By default chosen once per data set, on a sample."""
    cycles: PositiveFloat = 1
    """A season is used once a series has completed so many cycles of it."""
    joint: bool = True
    """If not, least squares fits the regression first, on the differences that ARIMA takes. That is far faster."""
    seconds: PositiveFloat | None = SLOW_MODEL_SECONDS

    @property
    def trial_series(self) -> int:
        return 10 if self.joint else 50

    def option_grid(self, task: Task, length: float = np.inf) -> list[dict[str, Any]]:
        most = max(task.seasons, default=0) / 2
        return [] if self.fourier_terms else [{"fourier_terms": n} for n in _TERMS if n <= most]

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        values = _at_least(8, batch.series(row))
        periods = np.arange(len(values) + task.horizon)
        seasons = task.seasons_within(len(values), self.cycles)
        terms = min(self.fourier_terms or 1, len(values) // (6 * len(seasons) or 1))
        past, future = regressors(batch, row)
        blocks = [] if past is None or future is None else [np.vstack([past, future])]
        for at, season in enumerate(seasons):
            # Higher harmonics of a long season would repeat those of the shorter one.
            own = min(terms, int(np.ceil(season / seasons[at - 1])) - 1) if at else terms
            blocks.append(fourier(periods, season, own))
        past, future = np.split(np.hstack(blocks), [len(values)]) if blocks else (None, None)
        if past is not None and future is not None and not self.joint:
            return self._in_two_steps(values, past, future)
        model = self.library().AutoARIMA(seasonal=False)
        return model.forecast(y=values, h=task.horizon, X=past, X_future=future)["mean"]

    def _in_two_steps(self, values: Array, past: Array, future: Array) -> Array:
        from statsforecast.arima import ndiffs

        def slopes(order: int) -> Array:
            columns = np.diff(past, order, axis=0)
            return np.linalg.lstsq(columns - columns.mean(axis=0), np.diff(values, order), None)[0]

        order = ndiffs(values - past @ slopes(0))
        model = self.library().AutoARIMA(d=order, seasonal=False, approximation=len(values) > 150)
        rest = model.forecast(y=values - past @ slopes(order), h=len(future))["mean"]
        return rest + future @ slopes(order)


class MultipleDecomposition(StatsforecastModel):
    """MSTL (Bandara et al. 2021), with non-seasonal ETS for the adjusted series."""

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        values, models = _at_least(7, batch.series(row)), self.library()
        seasons = [round(season) for season in task.seasons_within(len(values) - 1)]
        model = models.MSTL(seasons) if seasons else models.AutoETS(model="ZZN")
        return model.forecast(y=values, h=task.horizon)["mean"]


class DecomposedAutoregression(SeriesModel):
    """STLM-AR: the last season of an STL decomposition, plus an autoregression of the rest."""

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        values, period = _at_least(4, batch.series(row)), task.season_length
        seasonal = np.zeros(len(values))
        if 1 < period < len(values) / 2:
            seasonal = stl(values.copy(), period, 11, 0, 2)[1]
        adjusted = values - seasonal
        weights, path = best_autoregression(adjusted), list(adjusted - adjusted.mean())
        for _ in range(task.horizon):
            path.append(weights @ path[: -len(weights) - 1 : -1])
        return (
            adjusted.mean()
            + np.array(path[len(values) :])
            + np.resize(seasonal[-period:], task.horizon)
        )


def _at_least(count: int, values: Array) -> Array:
    if len(values) < count:
        raise TooShort
    return values
