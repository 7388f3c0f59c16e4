"""Local models from statsforecast, which is imported on first use because that takes seconds."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.models.base import SeriesModel, TooShort
from flockcast.task import Task

SLOW_MODEL_SECONDS = 120.0


class StatsforecastModel(SeriesModel):
    def packages(self) -> tuple[str, ...]:
        return ("statsforecast",)

    def load(self) -> None:
        self.library()

    def library(self) -> Any:
        from statsforecast import models

        return models


class OneSeasonModel(StatsforecastModel):
    season_length: PositiveInt | None = None
    """By default the shortest season. A series shorter than two seasons gets none."""

    shortest: ClassVar[int] = 4
    longest_season: ClassVar[int] = 1_000_000
    takes_covariates: ClassVar[bool] = False

    def build(self, models: Any, season_length: int) -> Any:
        """Return an unfitted model from the module `statsforecast.models`."""
        raise NotImplementedError

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        values = batch.series(row)
        if len(values) < self.shortest:
            raise TooShort
        season = self.season_length or task.season_length
        usable = 2 * season <= len(values) and season <= self.longest_season
        past, future = regressors(batch, row) if self.takes_covariates else (None, None)
        model = self.build(self.library(), season if usable else 1)
        return model.forecast(y=values, h=task.horizon, X=past, X_future=future)["mean"]


def regressors(batch: Batch, row: int) -> tuple[Array | None, Array | None]:
    """Return a series' past and future covariates, without constant or redundant columns."""
    past = batch.known[batch.span(row)]
    kept: list[int] = []
    for column in np.flatnonzero(np.isfinite(past).all(axis=0)).tolist():
        design = np.column_stack([np.ones(len(past)), past[:, [*kept, column]]])
        if 4 * design.shape[1] <= len(past) and np.linalg.matrix_rank(design) == design.shape[1]:
            kept.append(column)
    return (past[:, kept], batch.future[row][:, kept]) if kept else (None, None)


class Theta(OneSeasonModel):
    """The standard Theta method (Assimakopoulos and Nikolopoulos 2000)."""

    def build(self, models: Any, season_length: int) -> Any:
        return models.Theta(season_length=season_length)


class DynamicOptimizedTheta(OneSeasonModel):
    """The dynamic optimised Theta model (Fiorucci et al. 2016)."""

    def build(self, models: Any, season_length: int) -> Any:
        return models.DynamicOptimizedTheta(season_length=season_length)


class ComplexSmoothing(OneSeasonModel):
    """Complex exponential smoothing (Svetunkov et al. 2022), its form chosen by AICc."""

    shortest = 8

    def build(self, models: Any, season_length: int) -> Any:
        return models.AutoCES(season_length=season_length)


class ExponentialSmoothing(OneSeasonModel):
    """Automatic ETS (Hyndman et al. 2008). As in R, it ignores seasons longer than 24."""

    shortest = 7
    longest_season = 24

    def build(self, models: Any, season_length: int) -> Any:
        return models.AutoETS(season_length=season_length)


class Arima(OneSeasonModel):
    """Automatic ARIMA (Hyndman and Khandakar 2008), with the known covariates as regressors."""

    seconds: PositiveFloat | None = SLOW_MODEL_SECONDS

    longest_season = 24
    takes_covariates = True
    log: bool = False
    """Fit the logarithm of a positive series, and the series itself only if that fails."""

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        if self.log and task.aim == "median" and batch.series(row).min() > 0:
            own = batch.take(np.array([row]))
            with suppress(ValueError, RuntimeError, ArithmeticError):
                found = np.exp(
                    super().forecast_series(replace(own, values=np.log(own.values)), 0, task)
                )
                if np.isfinite(found).all():
                    return found
        return super().forecast_series(batch, row, task)

    def build(self, models: Any, season_length: int) -> Any:
        return models.AutoARIMA(season_length=season_length)


class Autoregression(OneSeasonModel):
    """AR and seasonal AR of fixed orders, with a mean, by maximum likelihood."""

    order: NonNegativeInt = 3
    seasonal_order: NonNegativeInt = 0

    takes_covariates = True

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        if batch.lengths[row] < 2 * (self.order + self.seasonal_order + 1):
            raise TooShort
        return super().forecast_series(batch, row, task)

    def build(self, models: Any, season_length: int) -> Any:
        seasonal = (self.seasonal_order * (season_length > 1), 0, 0)
        return models.ARIMA((self.order, 0, 0), season_length, seasonal, method="ML")
