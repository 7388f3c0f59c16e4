"""Hold out the end of a sample of series, and learn weights and intervals from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from threading import Lock
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from flockcast.core.arrays import Array, has_values, mean_of_finite, plain_lists
from flockcast.core.batch import Batch
from flockcast.core.panel import Panel, PanelSize
from flockcast.core.parameters import Parameters, dump_parameters, load_parameters
from flockcast.ensemble.calibration import Calibration, peers_of
from flockcast.ensemble.combiners.base import MemberForecasts
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels
from flockcast.ensemble.members import FailureCounts, member_forecasts_of, run_members
from flockcast.ensemble.training import fit_global_models, for_training
from flockcast.models.global_.window_model import WindowModel
from flockcast.models.local.baselines import repeat_season
from flockcast.preparation.series import before_ignored_end
from flockcast.task import Task

_VALUES_PER_SERIES = 500
_FORECAST_CELLS = 10_000_000
_FEW_SERIES = 500
_FEW_NODES = 5000  # However many series there are, the upper levels have few nodes.


@dataclass(frozen=True)
class ValidationResult:
    calibrations: list[Calibration]
    """That of the series, and then those of the levels above them."""
    scores: Parameters
    """`weights` [members]; `errors` of the members, the ensemble and seasonal naive; their
    `squared_errors` over seasonal naive's; `by_step`
    [2, horizon] of the last two; and the ensemble's `by_series`, in the order of `hashes`."""
    held_out: Parameters = field(default_factory=dict)
    """In a hierarchy: the `hashes`, `origins`, `actual` and `forecasts` of every held-out node."""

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

    def errors_of(self, hashes: Array) -> Array:
        """Return [n] validation errors, NaN for series outside the sample."""
        return pd.Series(self.scores["by_series"], self.scores["hashes"]).reindex(hashes).to_numpy()

    def localisation_of(self, hashes: Array) -> Array:
        """Return [n, 2] the errors of each series' cluster model and of the overall one, or NaN."""
        errors = self.scores.get("localisation", np.full((len(self.scores["hashes"]), 2), np.nan))
        return pd.DataFrame(errors, self.scores["hashes"]).reindex(hashes).to_numpy()


class HeldOut(NamedTuple):
    """Forecasts of values that were hidden from the models."""

    members: MemberForecasts
    seasonal_naive: Array

    def dump(self) -> bytes:
        return dump_parameters(vars(self.members) | {"naive": self.seasonal_naive})

    @classmethod
    def load(cls, data: bytes) -> "HeldOut":
        arrays = load_parameters(data)
        return cls(seasonal_naive=arrays.pop("naive"), members=MemberForecasts(**arrays))

    @classmethod
    def of_windows(cls, windows: Sequence["HeldOut"], ensemble: Ensemble, task: Task) -> "HeldOut":
        """`windows` come latest first."""
        numbered = [
            one._replace(members=replace(one.members, windows=np.full(len(one.members), at)))
            for at, one in enumerate(windows)
        ]
        return cls.join(numbered, ensemble, task)

    @classmethod
    def join(cls, parts: Sequence["HeldOut"], ensemble: Ensemble, task: Task) -> "HeldOut":
        """Return the series that have a forecast, in the order of their hashes."""
        if not (parts := [part for part in parts if len(part.members)]):
            nothing = np.empty((0, len(ensemble.members), task.horizon))
            return cls(
                member_forecasts_of(Batch.of([]), nothing, np.empty((0, 0)), task), nothing[:, 0]
            )
        members = MemberForecasts.join([part.members for part in parts])
        order = np.argsort(members.hashes, kind="stable")
        order = order[has_values(members.forecasts[order])]
        return cls(
            members.take(order), np.concatenate([part.seasonal_naive for part in parts])[order]
        )


def validation_sample(size: PanelSize, ensemble: Ensemble, task: Task) -> tuple[int, float]:
    """Return the number of windows, and the share of the series."""
    windows = ensemble.validation.windows or 1 + (
        size.series < (_FEW_NODES if task.aggregates else _FEW_SERIES)
    )
    cells = windows * len(ensemble.members) * task.horizon
    series = min(ensemble.validation.series, max(_FORECAST_CELLS // cells, 20))
    return windows, size.share(series, series * _VALUES_PER_SERIES)


class Past(Protocol):
    """What the periods before a run's end can teach its final fit."""

    def held_out(self) -> HeldOut: ...

    def models(self) -> GlobalModels:
        """Return the latest models that were trained on them, aged to the run's end."""


class HeldOutWindows:
    """Windows at the end of a sample's history, half a horizon apart, and models that precede them.

    One training serves two windows, as a stored run serves `predict`. It is done on first demand.
    """

    def __init__(self, panel: Panel, ensemble: Ensemble, task: Task) -> None:
        self._panel, self._ensemble, self._task = panel, ensemble, task
        self._lock, self._windows = Lock(), list[tuple[Panel, GlobalModels]]()

    def held_out(self) -> HeldOut:
        return HeldOut.of_windows(self.by_window(), self._ensemble, self._task)

    def by_window(self) -> list[HeldOut]:
        """Latest first."""
        trained = self._trained()
        return self._panel.concurrently(
            [partial(_forecast, *window, self._ensemble, self._task) for window in trained]
        )

    def models(self) -> GlobalModels:
        return self._trained()[0][1].aged(self._task.horizon)

    def _trained(self) -> list[tuple[Panel, GlobalModels]]:
        with self._lock:
            self._windows = self._windows or self._train()
        return self._windows

    def _train(self) -> list[tuple[Panel, GlobalModels]]:
        ensemble, task = self._ensemble, self._task
        windows, share = validation_sample(self._panel.size, ensemble, task)
        trained: list[tuple[Panel, GlobalModels]] = []
        for number, back in enumerate(reversed(range(windows))):
            cut = partial(before_window, back=back, task=task)
            prepare = partial(scorable, ensemble=ensemble, task=task)
            past = self._panel.earlier(f"window_{back}", cut, prepare, share)
            models = trained[0][1].aged(max(task.horizon // 2, 1)) if trained else None
            if models is None or number % 2 == 0:
                models = fit_global_models(past, ensemble, task, models)
            trained.insert(0, (past, models))
        return trained


def counted_actual(batch: Batch, task: Task) -> Array:
    """Return the held-out values that validation learns from. A total's are like for like, as its history is."""
    ignored = task.ignores(batch.ends[:, None] + np.arange(batch.actual.shape[1]))
    if batch.actual_stock.size:
        ignored |= batch.actual_stock == 0
    return np.where(ignored, np.nan, batch.actual - (batch.outside if batch.outside.size else 0))


def scorable(batch: Batch, ensemble: Ensemble, task: Task) -> Batch:
    """Prepare the series that members run on and that have a held-out value."""
    batch = for_training(batch, ensemble, task)
    batch = replace(batch, actual=counted_actual(batch, task), outside=np.empty((0, 0)))
    return batch.take(has_values(batch.actual))


def fit_combination(
    members: MemberForecasts, seasonal_naive: Array, ensemble: Ensemble, task: Task
) -> ValidationResult:
    combiner = ensemble.combiner.favouring([one.weight for one in ensemble.members.values()])
    unbiased = [
        at for at, one in enumerate(ensemble.members.values()) if isinstance(one.model, WindowModel)
    ]
    calibrations, combined = [], np.zeros(members.actual.shape)
    for level in range(task.aggregates + 1):
        peers, own = peers_of(level, members), members.levels == level
        calibration, forecasts = Calibration.fit(members.take(peers), combiner, task, unbiased)
        calibrations.append(calibration)
        combined[own & peers] = forecasts[own[peers]]
    combined = members.doubt.resolved(combined[:, None], task.aim)[:, 0]
    held_out = {
        "hashes": members.hashes,
        "origins": members.origins,
        "actual": members.actual,
        "forecasts": combined,
    }
    own = members.levels == 0
    members, combined, seasonal_naive = (
        calibrations[0].corrected(members.take(own)),
        combined[own],
        seasonal_naive[own],
    )
    everyone = [
        *np.moveaxis(members.doubt.resolved(members.forecasts, task.aim), 1, 0),
        combined,
        seasonal_naive,
    ]
    weights = np.full(members.forecasts.shape[1], 1 / members.forecasts.shape[1])
    if len(members):
        weights = mean_of_finite(combiner.weights(calibrations[0].combiner, members), axis=0)
    misses = 100 * np.abs(np.array([combined, seasonal_naive]) - members.actual) / members.scale()
    by_series = pd.Series(mean_of_finite(misses[0], axis=1)).groupby(members.hashes).mean()
    scores = {
        "weights": weights,
        "errors": np.array([members.error(forecasts) for forecasts in everyone]),
        "squared_errors": np.array(
            [members.squared_error(forecasts, seasonal_naive) for forecasts in everyone]
        ),
        "by_step": mean_of_finite(misses, axis=1),
        "total_error": np.array(_total_error(members, combined)),
        "by_series": by_series.to_numpy(),
        "localisation": pd.DataFrame(members.localisation)
        .groupby(members.hashes)
        .mean()
        .to_numpy(),
        "hashes": by_series.index.to_numpy(),
    }
    return ValidationResult(calibrations, scores, held_out if task.aggregates else {})


def _total_error(members: MemberForecasts, combined: Array) -> float:
    """Return by what share the sum of the held-out series was off, in a usual period."""
    known, periods = (
        np.isfinite(members.actual),
        np.arange(members.actual.shape[1]) + members.origins[:, None],
    )
    cells = np.unique(
        (periods * (members.windows.max(initial=0) + 1) + members.windows[:, None])[known],
        return_inverse=True,
    )[1]
    given, actual = (np.bincount(cells, one[known]) for one in (combined, members.actual))
    return float(np.abs(given - actual).sum() / np.abs(actual).sum()) if actual.any() else np.nan


def before_window(batch: Batch, back: int, task: Task) -> Batch:
    return before_ignored_end(batch, task).hold_out(task.horizon, back)


def _forecast(past: Panel, global_models: GlobalModels, ensemble: Ensemble, task: Task) -> HeldOut:
    def forecast(batch: Batch) -> tuple[HeldOut, FailureCounts]:
        results = run_members(batch, ensemble, global_models, task)
        naive = repeat_season(batch, task.season_length, task.horizon)
        return HeldOut(results.members, naive), results.failure_counts()

    parts = past.collect(forecast)
    sum((failures for _, failures in parts), FailureCounts()).refuse_broken_members()
    return HeldOut.join([part for part, _ in parts], ensemble, task)
