"""flockcast as an sktime forecaster of panel and hierarchical data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from warnings import warn

import numpy as np
import pandas as pd
from sktime.forecasting.base import BaseForecaster, ForecastingHorizon

from flockcast.calendars.clock import Clock
from flockcast.calendars.inference import infer_calendar
from flockcast.config.loading import load_settings
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch, hash_keys
from flockcast.core.keys import key_of
from flockcast.core.panel import MemoryPanel
from flockcast.core.parameters import FORMAT_VERSION, check_format
from flockcast.ensemble import serialisation
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.ensemble.old_pickles import accept_old_names, upgrade
from flockcast.ensemble.outcome import Outcome
from flockcast.errors import InputError
from flockcast.task import Task

__all__ = ["FlockcastForecaster"]

accept_old_names()


class FlockcastForecaster(BaseForecaster):
    """A flockcast ensemble over all series of a panel. It runs in memory, without Spark.

    `update` with `update_params=False` keeps the global models and refits the local ones.
    The columns of `X` are known in advance: pass their future values to `predict`.

    Parameters
    ----------
    preset : str, default="default"
        A named ensemble.
    season : float or list of float, optional
        Seasonal periods. By default they follow from a time index's frequency.
    aim : {"median", "mean"}, default="median"
        What the point forecast aims at.
    seed : int, default=0
        The seed of all randomness.
    config : dict, optional
        `members`, `combiner` and the other keys that describe an ensemble.

    Examples
    --------
    >>> from sktime.datasets import load_airline
    >>> from flockcast.sktime import FlockcastForecaster
    >>> forecasts = FlockcastForecaster(preset="fast").fit(load_airline(), fh=[1, 2, 3]).predict()
    """

    _tags = {
        "authors": "flockcast",
        "maintainers": "flockcast",
        "y_inner_mtype": ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"],
        "X_inner_mtype": ["pd.DataFrame", "pd-multiindex", "pd_multiindex_hier"],
        "capability:exogenous": True,
        "capability:categorical_in_X": True,
        "capability:insample": False,
        "capability:missing_values": True,
        "capability:pred_int": True,
        "capability:pred_int:insample": False,
        "requires-fh-in-fit": True,
    }

    def __init__(
        self,
        preset: str = "default",
        season: Any = None,
        aim: str = "median",
        seed: int = 0,
        config: Mapping[str, Any] | None = None,
    ) -> None:
        self.preset, self.season, self.aim, self.seed, self.config = (
            preset,
            season,
            aim,
            seed,
            config,
        )
        super().__init__()

    def __getstate__(self) -> dict[str, Any]:
        """Save what was learned as the tables hold it, so that the file names no internal class."""
        state = dict(vars(self))
        if fitted := state.pop("_fitted", None):
            task = {
                key: getattr(fitted.task, key)
                for key in ("horizon", "seasons", "aim", "seed", "known_names")
            }
            tables = serialisation.dump(fitted)
            state["_stored"] = {"format": FORMAT_VERSION, "task": task, "tables": tables}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if "_fitted" in state:
            self._fitted = upgrade(state["_fitted"])
        elif stored := self.__dict__.pop("_stored", None):
            check_format("The saved forecaster", str(stored["format"]), "Upgrade flockcast.")
            members = load_settings({"horizon": 1}, self.config).members if self.config else {}
            self._fitted = serialisation.load(stored["tables"], Task(**stored["task"]), members)
            if self._fitted.untrained:
                self._fitted = self._fitted.with_unstored(
                    MemoryPanel.of([self._batch(self._fitted.task)[1]])
                )

    def _fit(self, y: pd.DataFrame, X: Any, fh: Any) -> "FlockcastForecaster":
        self._history, self._known = y, X
        options = {"preset": self.preset, "season": self.season, "aim": self.aim, "seed": self.seed}
        settings = load_settings(
            {"horizon": int(self._steps(fh).max()) + 1, **options}, self.config
        )
        seasons = tuple(one for one in settings.season or _seasons(_times(y)) if one >= 1.5)
        names = () if X is None else tuple(_as_numbers(X).columns)
        task = Task(settings.horizon, seasons, settings.aim, settings.seed, known_names=names)
        self._fitted = FittedEnsemble.on(
            MemoryPanel.of([self._batch(task)[1]]), settings.ensemble.pinned(), task
        )
        return self

    def _update(
        self, y: pd.DataFrame, X: Any = None, update_params: bool = True
    ) -> "FlockcastForecaster":
        self._history = y.combine_first(self._history)
        self._known = self._known_with(X)
        return (
            self._fit(self._history, self._known, self.fh)
            if update_params and self.fh.is_relative
            else self
        )

    def _predict(self, fh: Any, X: Any) -> pd.DataFrame:
        index, outcome = self._forecast(fh, X, ())
        return pd.DataFrame(
            outcome.forecasts[:, self._steps(fh)].ravel(), index, self._history.columns
        )

    def _predict_interval(self, fh: Any, X: Any, coverage: list[float]) -> pd.DataFrame:
        index, outcome = self._forecast(fh, X, tuple(100 * share for share in coverage))
        bounds = np.moveaxis(outcome.forecast.bounds[..., self._steps(fh)], 3, 1).reshape(
            len(index), -1
        )
        return pd.DataFrame(
            bounds, index, self._get_columns(method="predict_interval", coverage=coverage)
        )

    @property
    def _dated_cutoff(self) -> pd.Index:
        """The cutoff with its frequency, which the time level of a panel's index does not keep."""
        if isinstance(self.cutoff, pd.DatetimeIndex) and not self.cutoff.freq:
            return pd.date_range(self.cutoff[0], periods=1, freq=_times(self._history).freq)
        return self.cutoff

    def _steps(self, fh: Any) -> Array:
        steps = fh.to_relative(self._dated_cutoff).to_numpy().astype(int) - 1
        if steps.min() < 0:
            raise NotImplementedError("flockcast can not perform in-sample prediction.")
        return steps

    def _known_with(self, X: Any) -> Any:
        known = getattr(self, "_known", None)  # Older files have none.
        return known if known is None or X is None else X.combine_first(known)

    def _batch(self, task: Task, X: Any = None) -> tuple[pd.DataFrame, Batch]:
        """Return the series as rows, on one time axis that ends at the cutoff, and as a batch."""
        history = self._history[self._history.index.get_level_values(-1) <= self.cutoff[0]]
        wide = history.T if history.index.nlevels == 1 else history.iloc[:, 0].unstack(-1)
        wide = wide.reindex(columns=_times(history))
        batch = Batch.of(list(wide.to_numpy(float)))
        keys = np.array(
            [key_of(one if isinstance(one, tuple) else [one]) for one in wide.index], object
        )
        batch = replace(batch, keys=keys, hashes=hash_keys(keys, self.seed))
        if not task.known_names:
            return wide, batch
        known = _as_numbers(self._known_with(X)).reindex(columns=task.known_names, fill_value=0.0)
        ahead = ForecastingHorizon(range(1, task.horizon + 1)).to_absolute_index(self._dated_cutoff)
        times, columns = wide.columns.append(ahead), []
        for name in task.known_names:
            rows = (
                known[name].unstack(-1)
                if known.index.nlevels > 1
                else known[[name]].T.set_axis(wide.index)
            )
            columns.append(
                rows.reindex(index=wide.index, columns=times).ffill(axis=1).bfill(axis=1)
            )
        past, future = np.split(np.stack(columns, axis=2), [-task.horizon], axis=1)
        return wide, replace(batch, known=past.reshape(-1, len(columns)), future=future)

    def _forecast(self, fh: Any, X: Any, levels: tuple[float, ...]) -> tuple[pd.Index, Outcome]:
        wide, batch = self._batch(self._fitted.task, X)
        times = fh.to_absolute_index(self._dated_cutoff)
        if (
            self._fitted.task.known_names
            and not times.isin(self._known_with(X).index.get_level_values(-1)).all()
        ):
            warn(
                "X lacks periods of the horizon, which take its last values. Pass them to predict.",
                stacklevel=2,
            )
        outcome = self._fitted.forecast(batch, levels)
        if self._history.index.nlevels == 1:
            return times.rename(self._history.index.name), outcome
        ids = [
            wide.index.get_level_values(level).repeat(len(times))
            for level in range(wide.index.nlevels)
        ]
        repeated = times[np.tile(np.arange(len(times)), len(wide))]
        return pd.MultiIndex.from_arrays([*ids, repeated], names=self._history.index.names), outcome

    @classmethod
    def get_test_params(cls, parameter_set: str = "default") -> list[dict[str, Any]]:
        """Return small ensembles for sktime's estimator checks."""
        members = {"regression": "pooled_regression", "theta": "batch_theta"}
        return [
            {"config": {"members": members, "validation": {"windows": 1}}},
            {"config": {"members": {"naive": "seasonal_naive"}, "combiner": "mean"}, "season": 4},
        ]


def _as_numbers(X: pd.DataFrame) -> pd.DataFrame:
    """A category becomes a column of 0 and 1."""
    return pd.get_dummies(X.infer_objects(), prefix_sep="=").rename(columns=str).astype(float)


def _times(y: pd.DataFrame) -> pd.Index:
    """Return every period from the first to the last, so that a gap does not shift the season."""
    times = y.index.get_level_values(-1).unique().sort_values()
    if isinstance(times, pd.PeriodIndex):
        return pd.period_range(times[0], times[-1], freq=times.freq)
    if not isinstance(times, pd.DatetimeIndex):
        return pd.RangeIndex(times[0], times[-1] + 1)
    if not (freq := getattr(y.index, "freq", None) or times.inferred_freq):
        raise InputError(
            "The time index has gaps or no frequency. Fill it with `asfreq`, or use a PeriodIndex."
        )
    return pd.DatetimeIndex(times, freq=freq)


def _seasons(times: pd.Index) -> tuple[float, ...]:
    times = times.to_timestamp() if isinstance(times, pd.PeriodIndex) else times
    if not isinstance(times, pd.DatetimeIndex) or len(times) < 2:
        return ()
    clock = Clock(kind="zoned", zone=str(times.tz)) if times.tz else Clock(kind="naive")
    return infer_calendar(times.as_unit("us").asi8, clock).seasons
