"""Hold out the end of a sample of series, and learn weights and intervals from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from math import prod
from threading import Lock
from typing import Any, Protocol

import numpy as np
import pandas as pd

from flockcast.core.arrays import Array, has_values, mean_of_finite, plain_lists
from flockcast.core.batch import Batch
from flockcast.core.panel import Panel, PanelSize
from flockcast.core.parameters import Parameters, load_parameters
from flockcast.ensemble.calibration import Calibration, peers_of
from flockcast.ensemble.combiners.base import MANY_WINDOWS, Combiner, MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels
from flockcast.ensemble.members import FailureCounts, member_forecasts_of, run_members
from flockcast.ensemble.training import VALUES_PER_SERIES, fit_global_models, for_training
from flockcast.history.cleaning import before_ignored_end
from flockcast.models.global_.window_model import WindowModel
from flockcast.task import Task

_FORECAST_CELLS = 10_000_000  # Held-out forecasts are collected on the driver, so they are bounded.
_FEWEST_SERIES = 20  # However long the horizon, that bound leaves this many series.
_FEW_SERIES = 500  # One window of a smaller panel shows too few errors, so it gets two.
_FEW_NODES = 5000  # However many series there are, the upper levels have few nodes.
MOST_AUTOMATIC_WINDOWS = (
    2  # For a small panel of short series. Each costs another forecast of the sample.
)
# Few long series get many windows, up to so many forecasts in all, of so many values. A tenth if a member is slow.
_MOST_WINDOWS, _MOST_FORECASTS, _MOST_VALUES = 32, 600, 2_000_000
_HELD_OUT_SHARE = (
    0.2  # Of the history. The models of the earliest window must have enough to learn from.
)


@dataclass(frozen=True)
class ValidationResult:
    calibrations: list[Calibration]
    """One for each level of the hierarchy, starting with the series."""
    scores: Parameters
    """Scores of the held-out series:

    - `weights`: [members]
    - `errors`: [members + 2] of the members, the ensemble and seasonal naive, in percent
    - `squared_errors`: [members + 2] the same forecasts' squared errors over seasonal naive's
    - `by_step`: [2, horizon] errors of the ensemble and of seasonal naive
    - `total_error`: the relative error of the sum of all series
    - `by_series`: [series] errors of the ensemble, in the order of `hashes`
    - `localisation`: as in `MemberForecasts`, in that order too
    """
    held_out: Parameters = field(default_factory=dict)
    """In a hierarchy: the `hashes`, `origins`, `actual` and `forecasts` of every held-out node.
    `capped` marks a run of format 5 or later."""

    def summary(self) -> dict[str, Any] | None:
        if not len(self.scores["hashes"]):
            return None
        ensemble, naive = self.scores["errors"][-2:].tolist()
        squared = plain_lists(self.scores.get("squared_errors", np.full(2, np.nan)))[-2]
        return {
            "relative_squared_error": squared,
            "total_error": plain_lists(self.scores.get("total_error", np.array(np.nan))),
            "series": len(self.scores["hashes"]),
            "ensemble": ensemble,
            "seasonal_naive": naive,
            "by_step": plain_lists(self.scores["by_step"]),
        }

    def of_series(self, name: str, hashes: Array) -> Array:
        """Return the rows of a score by series, with NaN for the series that were not held out."""
        return looked_up(self.scores[name], self.scores["hashes"], hashes)


def looked_up(values: Array, known: Array, hashes: Array) -> Array:
    padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
    return padded[pd.Index(known).get_indexer(hashes)]


def joined_forecasts(
    parts: Sequence[MemberForecasts], ensemble: Ensemble, task: Task
) -> MemberForecasts:
    """Return the series that have a forecast, in the order of their hashes."""
    if not (parts := list(filter(len, parts))):
        nothing = np.empty((0, len(ensemble.members), task.horizon))
        return member_forecasts_of(Batch.of([]), nothing, np.empty((0, 0)), task)
    members = MemberForecasts.join(parts)
    order = np.argsort(members.hashes, kind="stable")
    return members.take(order[has_values(members.forecasts[order])])


def joined_windows(
    windows: Sequence[MemberForecasts], ensemble: Ensemble, task: Task
) -> MemberForecasts:
    """Join the windows, which come latest first, and number their rows by window."""
    numbered = [
        replace(window, windows=np.full(len(window), number))
        for number, window in enumerate(windows)
    ]
    return joined_forecasts(numbered, ensemble, task)


def load_forecasts(data: bytes, ensemble: Ensemble, task: Task) -> MemberForecasts:
    """Undo `dump_parameters` of the forecasts' named arrays."""
    return joined_forecasts([], ensemble, task).with_arrays(load_parameters(data))


def validation_sample(size: PanelSize, ensemble: Ensemble, task: Task) -> tuple[int, float]:
    """Return the number of windows, and the share of the series."""
    is_small = size.series < (_FEW_NODES if task.aggregates else _FEW_SERIES)
    windows = (
        ensemble.validation.windows
        or _many_windows(size, ensemble, task)
        or (MOST_AUTOMATIC_WINDOWS if is_small else 1)
    )
    cells = windows * len(ensemble.members) * task.horizon
    series = min(ensemble.validation.series, max(_FORECAST_CELLS // cells, _FEWEST_SERIES))
    return windows, size.share(series, series * VALUES_PER_SERIES)


def _many_windows(size: PanelSize, ensemble: Ensemble, task: Task) -> int:
    """Return how many windows the series have room for and the budget allows, or 0 if those are not many."""
    series, members = max(size.series, 1), ensemble.members.values()
    read = min(size.values / series, max(member.model.history(task) for member in members))
    budget = min(_MOST_FORECASTS, _MOST_VALUES / max(read, 1)) / (
        1 if all(member.suits_threads for member in members) else 10
    )
    windows = int(min(_MOST_WINDOWS, budget / series, _room(size, task)))
    return windows * (windows >= MANY_WINDOWS)


def _room(size: PanelSize, task: Task) -> float:
    """Return how many windows, half a horizon apart, the series can give up."""
    return (_HELD_OUT_SHARE * size.values / max(size.series, 1) - task.horizon) / max(
        task.horizon // 2, 1
    ) + 1


def window_backs(size: PanelSize, ensemble: Ensemble, task: Task) -> range:
    """Return how many half horizons each window lies back. Many lie a whole one apart, if there is room.

    They then begin at the forecast's time of day, and share no value.
    """
    windows = validation_sample(size, ensemble, task)[0]
    apart = 1 + (
        not ensemble.validation.windows and MANY_WINDOWS <= windows <= _room(size, task) / 2
    )
    return range(0, apart * windows, apart)


class Past(Protocol):
    """A source of held-out forecasts and earlier models for the final fit."""

    def held_out(self) -> MemberForecasts: ...

    def models(self) -> GlobalModels:
        """Return the latest models of an earlier history, with their age at the run's end."""


class HeldOutWindows:
    """Windows at the end of a sample's history, half a horizon apart, and models that precede them.

    Models are trained for every second window and reused for the next. If the windows are many, and not the user's
    choice, the earliest one's models serve all. Training waits until needed.
    """

    def __init__(self, panel: Panel, ensemble: Ensemble, task: Task, name: str = "window") -> None:
        self._panel, self._ensemble, self._task, self._name = panel, ensemble, task, name
        self._lock, self._windows = Lock(), list[tuple[Panel, GlobalModels]]()

    def held_out(self) -> MemberForecasts:
        return joined_windows(self.by_window(), self._ensemble, self._task)

    def by_window(self) -> list[MemberForecasts]:
        """Return the forecasts of each window, latest first."""
        return self._panel.concurrently(
            [partial(_forecast, *window, self._ensemble, self._task) for window in self._trained()]
        )

    def latest_by(self, models: GlobalModels, ensemble: Ensemble) -> MemberForecasts:
        """Return other models' forecasts of the latest window."""
        return _forecast(self._trained()[0][0], models, ensemble, self._task)

    def models(self) -> GlobalModels:
        ignored = sum(
            last - first + 1 for first, last in self._task.ignored
        )  # They may lie between.
        return self._trained()[0][1].aged(self._task.horizon + ignored)

    def _trained(self) -> list[tuple[Panel, GlobalModels]]:
        with self._lock:
            self._windows = self._windows or self._train()
        return self._windows

    def _train(self) -> list[tuple[Panel, GlobalModels]]:
        ensemble, task = self._ensemble, self._task
        size, backs = self._panel.size, window_backs(self._panel.size, ensemble, task)
        share, prepare = (
            validation_sample(size, ensemble, task)[1],
            partial(scorable, ensemble=ensemble, task=task),
        )
        pasts = self._panel.concurrently(
            partial(
                self._panel.earlier,
                f"{self._name}_{back}",
                partial(before_window, back=back, task=task),
                prepare,
                share,
            )
            for back in reversed(backs)
        )
        trained: list[tuple[Panel, GlobalModels]] = []
        for number, past in enumerate(pasts):
            models = trained[0][1].aged(backs.step * max(task.horizon // 2, 1)) if trained else None
            if models is None or (number % 2 == 0 and ensemble.validation.windows):
                models = fit_global_models(past, ensemble, task, models)
            trained.insert(0, (past, models))
        return trained


def counted_actual(batch: Batch, task: Task) -> Array:
    """Return [n, horizon] the held-out values that validation learns from.

    Ignored and out-of-stock periods are NaN. A total leaves out the series that its history does.
    """
    ignored = task.ignores(batch.ends[:, None] + np.arange(batch.actual.shape[1]))
    if batch.actual_stock.size:
        ignored |= batch.actual_stock == 0
    return np.where(ignored, np.nan, batch.actual - (batch.outside if batch.outside.size else 0))


def scorable(batch: Batch, ensemble: Ensemble, task: Task) -> Batch:
    """Prepare the series that members run on and that have a held-out value."""
    batch = for_training(batch, ensemble, task)
    batch = replace(batch, actual=counted_actual(batch, task), outside=np.empty((0, 0)))
    return batch.take(has_values(batch.actual))


def calibrated(
    members: MemberForecasts, ensemble: Ensemble, task: Task
) -> tuple[Calibration, Array]:
    """Return `Calibration.fit` with the members' priors."""
    definitions = list(ensemble.members.values())
    combiner = ensemble.combiner.favouring([member.weight for member in definitions])
    unbiased = [
        column for column, member in enumerate(definitions) if isinstance(member.model, WindowModel)
    ]
    return Calibration.fit(members, combiner, task, unbiased)


def fit_combination(members: MemberForecasts, ensemble: Ensemble, task: Task) -> ValidationResult:
    """Calibrate every level on held-out forecasts, and score the series."""
    calibrations, combined = [], np.zeros(members.actual.shape)
    for level in range(task.aggregates + 1):
        peers, at_level = peers_of(level, members), members.levels == level
        calibration, forecasts = calibrated(members.take(peers), ensemble, task)
        calibrations.append(calibration)
        combined[at_level & peers] = forecasts[at_level[peers]]
    combined = members.doubt.resolved(combined[:, None], task.aim)[:, 0]
    held_out = {
        "hashes": members.hashes,
        "origins": members.origins,
        "actual": members.actual,
        "forecasts": combined,
        "capped": np.array(True),
    }
    is_series = members.levels == 0
    series = calibrations[0].corrected(members.take(is_series))
    scores = {"weights": _mean_weights(ensemble.combiner, calibrations[0], series)}
    scores |= _error_scores(series, combined[is_series], task)
    return ValidationResult(calibrations, scores, held_out if task.aggregates else {})


def _mean_weights(combiner: Combiner, calibration: Calibration, members: MemberForecasts) -> Array:
    """Return [members] the mean weight over the series, or equal weights if there are no series."""
    if not len(members):
        return np.full(members.forecasts.shape[1], 1 / members.forecasts.shape[1])
    return mean_of_finite(combiner.weights(calibration.combiner, members), axis=0)


def _error_scores(members: MemberForecasts, combined: Array, task: Task) -> Parameters:
    """Return all of `ValidationResult.scores` but the weights."""
    by_member = np.moveaxis(members.doubt.resolved(members.forecasts, task.aim), 1, 0)
    compared = [*by_member, combined, members.naive]
    misses = 100 * np.abs(np.array([combined, members.naive]) - members.actual) / members.scale()
    return {
        "errors": np.array([members.error(forecasts) for forecasts in compared]),
        "squared_errors": np.array(
            [members.squared_error(forecasts, members.naive) for forecasts in compared]
        ),
        "by_step": mean_of_finite(misses, axis=1),
        "total_error": np.array(_total_error(members, combined)),
        "by_series": mean_by_series(mean_of_finite(misses[0], axis=1), members.hashes),
        "localisation": mean_by_series(members.localisation, members.hashes),
        "hashes": np.unique(members.hashes),
    }


def mean_by_series(values: Array, hashes: Array) -> Array:
    """Average [rows, ...] values over each series' windows, in the order of the hashes."""
    flat = pd.DataFrame(values.reshape(len(values), prod(values.shape[1:])))
    return flat.groupby(hashes).mean().to_numpy().reshape(-1, *values.shape[1:])


def _total_error(members: MemberForecasts, combined: Array) -> float:
    """Return the weighted absolute percentage error of the sum of the held-out series, as a share."""
    known = np.isfinite(members.actual)
    periods = np.arange(members.actual.shape[1]) + members.origins[:, None]
    period_and_window = periods * (members.windows.max(initial=0) + 1) + members.windows[:, None]
    cells = np.unique(period_and_window[known], return_inverse=True)[1]
    predicted = np.bincount(cells, combined[known])
    actual = np.bincount(cells, members.actual[known])
    return (
        float(np.abs(predicted - actual).sum() / np.abs(actual).sum()) if actual.any() else np.nan
    )


def is_evidence(origin: int, task: Task) -> bool:
    """Tell whether forecasts from period `origin` on say how good the members are.

    They do not if most of their periods are ignored, or if the level that they start from is.
    """
    ahead, behind = np.arange(task.horizon), -np.arange(1, task.reach + 1)
    return all(task.ignores(origin + steps).mean() < 0.5 for steps in (ahead, behind))


def before_window(batch: Batch, back: int, task: Task) -> Batch:
    """Hold out one validation window. `back` counts the windows, the latest being 0.

    Windows that are no evidence are passed over, as long as a horizon of history is left.
    """
    if not task.ignored:
        return batch.hold_out(task.horizon, back)
    batch = before_ignored_end(batch, task)
    kept = batch.hold_out(task.horizon, back).lengths
    for end in np.unique(batch.ends):
        origins = range(end - task.horizon, batch.starts.min(), -max(task.horizon // 2, 1))
        for origin in islice(
            (origin for origin in origins if is_evidence(origin, task)), back, back + 1
        ):
            usable = (batch.ends == end) & (origin - batch.starts >= task.horizon)
            kept = np.where(usable, origin - batch.starts, kept)
    return batch.cut(kept, task.horizon)


def _forecast(
    past: Panel, global_models: GlobalModels, ensemble: Ensemble, task: Task
) -> MemberForecasts:
    def forecast(batch: Batch) -> tuple[MemberForecasts, FailureCounts]:
        results = run_members(batch, ensemble, global_models, task)
        return results.members, results.failure_counts()

    parts = past.collect(forecast)
    sum((failures for _, failures in parts), FailureCounts()).refuse_broken_members()
    return joined_forecasts([part for part, _ in parts], ensemble, task)
