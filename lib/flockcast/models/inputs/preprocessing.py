"""The papers' preprocessing: mean scaling, logarithm, deseasonalising and window normalisation.

See Godahewa et al. 2021, section 3.2, and Bandara et al. 2017, section 3. Each step is reversed
on the forecasts.
"""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import PositiveInt

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.parameters import Parameters
from flockcast.features.stl import periodic_stl
from flockcast.models.base import GlobalModel
from flockcast.models.inputs.lags import padded_lags, plan_covariates, static_inputs, targets_at
from flockcast.task import Task

Seasonality = Literal["none", "stl", "fourier", "lags", "auto"]


class PreprocessedModel(GlobalModel):
    """A model of moving windows over preprocessed series."""

    lags: PositiveInt | None = None
    """By default 1.25 times the horizon or the season, whichever is longer."""
    mean_scale: bool = True
    log: bool = True
    seasonality: Seasonality = "none"
    fourier_terms: PositiveInt = 4
    normalise: Literal["none", "trend", "mean"] = "mean"

    def option_grid(self, task: Task, length: float = np.inf) -> list[dict[str, Any]]:
        """Fourier terms need series that share their calendar. Dates may be made up, so long series try both."""
        dated = task.calendar and task.calendar.clock.kind != "integer"
        ways = ["fourier", *["lags"] * (length >= 3 * task.season_length)] if dated else ["lags"]
        return [{"seasonality": one} for one in ways] if self.seasonality == "auto" else []

    def plan(self, batch: Batch, task: Task, steps: int) -> Parameters:
        """Fix the inputs. The default window is cut so that most series still give some."""
        season = task.season_length if self.seasonality != "fourier" else 1
        typical = np.median(batch.lengths)
        wanted = min(
            int(1.25 * max(task.horizon, season)), int(0.6 * typical), int(typical) - steps, 500
        )
        if self.seasonality == "lags":  # The window reaches just past one season.
            wanted = min(max(season + 1, task.horizon), int(typical) - steps, 500)
        return {
            "lags": np.array(self.lags or max(wanted, 1)),
            "steps": np.array(steps),
            # Without a season the trend is the last value, which says little about the mean.
            "around_mean": np.array(task.aim == "mean" and self.normalise == "trend"),
            # The mean does not survive a logarithm.
            "log": np.array(self.log and task.aim == "median"),
        } | plan_covariates(batch)

    def preprocess(self, plan: Parameters, batch: Batch, task: Task) -> "Preprocessed":
        scale = mean_scale(batch) if self.mean_scale else np.ones(len(batch))
        if plan.get("around_mean"):  # A network would infer what is to come from the series' mean.
            scale = np.maximum(
                batch.mean(np.abs(batch.values) / scale[batch.owners] * np.abs(batch.values)), scale
            )
        values, lowest = batch.values / scale[batch.owners], batch.reduce(np.minimum)
        logged, shift = plan.get("log", self.log) & (lowest >= 0), (lowest == 0) * 1.0
        chosen = logged[batch.owners]
        values[chosen] = np.log((values + shift[batch.owners])[chosen])
        trend, season = values.copy(), np.zeros((len(batch), task.horizon))
        if self.seasonality == "stl" or self.normalise == "trend":
            period = task.season_length
            for row in np.flatnonzero((period > 1) & (batch.lengths > 2 * period)):
                span, length = batch.span(row), batch.lengths[row]
                trend[span], cycle = periodic_stl(values[span], period)
                if self.seasonality == "stl":
                    values[span] -= np.resize(cycle, length)
                    season[row] = cycle[(length + np.arange(task.horizon)) % period]
        return Preprocessed(self, plan, batch, task, values, trend, season, scale, logged, shift)


@dataclass(frozen=True)
class Preprocessed:
    options: PreprocessedModel
    plan: Parameters
    batch: Batch
    task: Task
    values: Array
    trend: Array
    season: Array
    """[n, horizon] what STL took out, continued."""
    scale: Array
    logged: Array
    shift: Array

    def window(self, rows: Array, origins: Array) -> Array:
        return padded_lags(self.batch, self.values, rows, origins, int(self.plan["lags"]))

    def inputs(
        self, rows: Array, origins: Array, window: Array | None = None
    ) -> tuple[Array, Array]:
        """Return [windows, inputs], and the [windows, 1] level that was subtracted."""
        batch, options = self.batch, self.options
        window = self.window(rows, origins) if window is None else window
        level = np.zeros((len(rows), 1))
        normalise = "mean" if self.plan.get("around_mean") else options.normalise
        if normalise == "trend":
            level = self.trend[
                batch.offsets[rows] + np.minimum(origins, batch.lengths[rows]) - 1, None
            ]
        elif normalise == "mean":
            level = window.mean(axis=1, keepdims=True)
        blocks = [window - level, static_inputs(self.plan, batch, self.task, rows)]
        if options.seasonality == "fourier":
            periods = batch.starts[rows] + origins
            blocks += [
                fourier(periods, season, options.fourier_terms) for season in self.task.seasons
            ]
        if batch.known.shape[1]:
            known = batch.known_at(
                rows[:, None], origins[:, None] + np.arange(-1, int(self.plan["steps"]))
            )
            scaled = (known - self.plan["known_mean"]) / self.plan["known_spread"]
            blocks.append(np.nan_to_num(scaled).reshape(len(rows), -1))
        return np.hstack(blocks), level

    def examples(self, rows: Array, origins: Array) -> tuple[Array, Array]:
        """Return inputs, and [windows, steps] targets that are NaN where unknown."""
        inputs, level = self.inputs(rows, origins)
        ahead = origins[:, None] + np.arange(int(self.plan["steps"]))
        return inputs, targets_at(self.batch, self.values, rows, ahead) - level

    def latest(self) -> tuple[Array, Array]:
        return self.inputs(np.arange(len(self.batch)), self.batch.lengths)

    def restore(self, forecasts: Array) -> Array:
        forecasts = forecasts + self.season
        raised = np.exp(np.minimum(forecasts, 600)) - self.shift[:, None]
        return np.where(self.logged[:, None], raised, forecasts) * self.scale[:, None]


def mean_scale(batch: Batch) -> Array:
    """Return [n] mean absolute values, which are the means of non-negative series; never 0."""
    scale = batch.mean(np.abs(batch.values))
    return np.where(scale > 0, scale, 1.0)


def fourier(periods: Array, season: float, terms: int) -> Array:
    """Return sines and cosines of up to `terms` harmonics, without a column that is always 0."""
    orders = np.arange(1, min(terms, int(season / 2)) + 1)
    angles = 2 * np.pi * (periods[:, None] % season) * orders / season
    return np.hstack([np.sin(angles[:, 2 * orders < season]), np.cos(angles)])
