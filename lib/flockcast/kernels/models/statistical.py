"""Local models from statsforecast, which is imported on first use because that takes seconds."""

from typing import Any, ClassVar

import numpy as np
from pydantic import PositiveInt

from flockcast.kernels.arrays import Array
from flockcast.kernels.batch import Batch
from flockcast.kernels.models.base import SeriesModel, TooShort
from flockcast.kernels.task import Task


class StatsforecastModel(SeriesModel):
    season_length: PositiveInt | None = None
    """By default the shortest season. A series shorter than two seasons gets none."""

    shortest: ClassVar[int] = 4
    longest_season: ClassVar[int] = 1_000_000
    takes_covariates: ClassVar[bool] = False

    def build(self, models: Any, season_length: int) -> Any:
        """Return an unfitted model from the module `statsforecast.models`."""
        raise NotImplementedError

    def forecast_series(self, batch: Batch, row: int, task: Task) -> Array:
        from statsforecast import models

        values = batch.series(row)
        if len(values) < self.shortest:
            raise TooShort
        season = self.season_length or task.season_length
        usable = 2 * season <= len(values) and season <= self.longest_season
        past, future = regressors(batch, row) if self.takes_covariates else (None, None)
        model = self.build(models, season if usable else 1)
        return model.forecast(y=values, h=task.horizon, X=past, X_future=future)["mean"]


def regressors(batch: Batch, row: int) -> tuple[Array | None, Array | None]:
    """Return a series' past and future covariates, without constant or redundant columns."""
    past = batch.known[batch.span(row)]
    kept: list[int] = []
    for column in np.flatnonzero(np.isfinite(past).all(axis=0)):
        design = np.column_stack([np.ones(len(past)), past[:, [*kept, column]]])
        if 4 * design.shape[1] <= len(past) and np.linalg.matrix_rank(design) == design.shape[1]:
            kept.append(column)
    return (past[:, kept], batch.future[row][:, kept]) if kept else (None, None)


class Theta(StatsforecastModel):
    """The standard Theta method (Assimakopoulos and Nikolopoulos 2000)."""

    def build(self, models: Any, season_length: int) -> Any:
        return models.Theta(season_length=season_length)


class DynamicOptimizedTheta(StatsforecastModel):
    """The dynamic optimised Theta model (Fiorucci et al. 2016)."""

    def build(self, models: Any, season_length: int) -> Any:
        return models.DynamicOptimizedTheta(season_length=season_length)


class ComplexSmoothing(StatsforecastModel):
    """Complex exponential smoothing (Svetunkov et al. 2022), its form chosen by AICc."""

    shortest = 8

    def build(self, models: Any, season_length: int) -> Any:
        return models.AutoCES(season_length=season_length)


class ExponentialSmoothing(StatsforecastModel):
    """Automatic ETS (Hyndman et al. 2008). As in R, it ignores seasons longer than 24."""

    shortest = 7
    longest_season = 24

    def build(self, models: Any, season_length: int) -> Any:
        return models.AutoETS(season_length=season_length)


class Arima(StatsforecastModel):
    """Automatic ARIMA (Hyndman and Khandakar 2008), with the known covariates as regressors."""

    longest_season = 24
    takes_covariates = True

    def build(self, models: Any, season_length: int) -> Any:
        return models.AutoARIMA(season_length=season_length)
