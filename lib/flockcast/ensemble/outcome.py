"""All that a fitted ensemble says of a batch. It is stored as it is, and the tables are made from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flockcast.calendars.calendar import year_back
from flockcast.calendars.sums import CalendarSums
from flockcast.core.arrays import Array, Arrays, has_values, mean_of_finite, ranges
from flockcast.core.batch import Batch, add_notes
from flockcast.core.batch_table import byte_rows
from flockcast.core.metrics import mean_size, naive_error
from flockcast.ensemble.forecast import Forecast, Outputs
from flockcast.ensemble.members import MemberResults
from flockcast.features.extraction import FEATURES
from flockcast.history.anomalies import STOCK_OUT
from flockcast.history.cleaning import has_ended
from flockcast.history.demand import lost_sales
from flockcast.history.diagnosis import Diagnosis
from flockcast.history.effects.terms import STOCK_OUTS
from flockcast.history.explanation import Explanation
from flockcast.history.zeros import State
from flockcast.models.local.baselines import repeat_season
from flockcast.task import Task

ANOMALY = np.dtype(
    [("period", "<i8"), ("actual", "<f8"), ("expected", "<f8"), ("kind", "<i1"), ("score", "<f8")]
)
# A series is near a natural top if the mean of this many last periods exceeds this share of it.
_RECENT_PERIODS, _NEAR_TOP = 12, 0.85


@dataclass(frozen=True)
class Outcome(Arrays):
    """Arrays are [n] unless marked. Numbers are NaN for a skipped series."""

    key: Array
    hash: Array
    level: Array
    attributes: Array
    unit_value: Array
    length: Array
    status: Array
    notes: Array
    features: Array
    clusters: Array
    """[n, partitions] labels, or -1."""
    history: Array
    """[n, periods] the last values as they were given, with NaN in gaps and before the start."""
    last_year: Array
    """[n, steps] the values a year before the forecasts, as far as those lie in the history."""
    to_date: Array
    """[n, frequencies, 2] what the calendar periods that have begun have had, and the estimate for their gaps."""
    anomalies: Array
    """[n, 1] the bytes of an array of `ANOMALY`."""

    reading: Array
    """A counter's last reading, or NaN."""
    forecast: Forecast
    states: Array
    """[n, horizon] a `State`."""
    variance: Array
    """The expected squared error of a step, which weighs the series in reconciliation."""
    nodes: Array
    """[n, levels] the ids of the nodes that the series belongs to."""
    outside: Array
    """True where no node's history holds the series, as it is new or idle."""
    members: Array
    """[n, members, horizon]"""
    failed: Array
    """[n, members]"""
    factors: Array
    """[n, horizon] by which events move the forecast."""
    has_event: Array
    """[n, horizon] true where they do so noticeably."""
    components: Array
    """[n, components + 1, horizon or 0] amounts that sum to the forecast. The last is the rest."""
    changes: Array
    """[n, components] how much each adds in the next month, less what it added in the last."""

    naive_error: Array
    mean_size: Array
    validation_error: Array
    cluster_model_error: Array
    global_model_error: Array
    actual: Array
    """[n, horizon or 0] in a backtest, the held-out values of fully stocked periods."""
    naive: Array
    """[n, horizon or 0] their seasonal naive forecast."""
    unstocked: Array
    """How many are not scored, since stock was short."""
    held_out: Array
    """[n, 1] in one row of a batch, the bytes of the members' forecasts that validate later windows."""

    @classmethod
    def blank(
        cls,
        sold: Batch,
        batch: Batch,
        task: Task,
        outputs: Outputs,
        members: int,
        components: int,
        partitions: int,
    ) -> "Outcome":
        """Describe the series, as they were `sold` and as prepared, and leave their forecasts open."""
        count, horizon, held = len(batch), task.horizon, batch.actual.shape[1]
        sales = np.where(batch.observed, batch.values, np.nan)
        if task.has_stock:
            sales = np.where(batch.in_stock == 0, 0, sold.tail(batch.lengths).values)
        back, naive = year_back(task.calendar, task.seasons), np.full((count, held), np.nan)
        naive[batch.lengths > 0] = repeat_season(
            batch.take(batch.lengths > 0), task.season_length, held
        )
        paths = np.full((count, 1 + len(outputs.names), horizon + outputs.sum_count), np.nan)
        shut, limits = np.zeros((count, horizon), bool), (np.zeros(count), np.zeros(count))
        return cls(
            key=batch.keys,
            hash=batch.hashes,
            level=task.levels_of(batch),
            attributes=batch.attributes,
            unit_value=batch.unit_values,
            length=batch.lengths,
            status=np.full(count, "ok", object),
            notes=batch.notes.copy(),
            features=batch.features.reshape(count, len(FEATURES)),
            clusters=np.full((count, partitions), -1, np.int32),
            history=batch.last_values(history_length(horizon, task.season_length), sales),
            last_year=batch.last_values(back, sales)[:, :horizon],
            to_date=_to_date(outputs.calendar_sums, sold, batch, task),
            anomalies=np.full((count, 1), b"", object),
            forecast=Forecast.of_paths(
                outputs, batch.ends, paths, shut, limits, np.zeros(count, bool)
            ),
            reading=np.full(count, np.nan),
            states=np.zeros((count, horizon), np.int8),
            variance=np.zeros(count),
            nodes=np.zeros((count, task.aggregates), np.int64),
            outside=np.zeros(count, bool),
            members=np.full((count, members, horizon), np.nan),
            failed=np.zeros((count, members), bool),
            factors=np.ones((count, horizon)),
            has_event=np.zeros((count, horizon), bool),
            components=np.zeros((count, components + 1, horizon * outputs.explain)),
            changes=np.full((count, components), np.nan),
            naive_error=naive_error(batch, task.season_length),
            mean_size=mean_size(batch),
            validation_error=np.full(count, np.nan),
            cluster_model_error=np.full(count, np.nan),
            global_model_error=np.full(count, np.nan),
            actual=batch.stocked_actual,
            naive=naive,
            unstocked=(
                batch.actual_stock.reshape(count, -1 if batch.actual_stock.size else 0) < 1
            ).sum(axis=1)
            * (batch.lengths > 0),
            held_out=np.full((count, 1), b"", object),
        )

    @property
    def forecasts(self) -> Array:
        return self.forecast.steps

    def as_modelled(self, rows: Array) -> Array:
        """Return the forecasts of some rows, and for counters their increments."""
        forecasts, readings = self.forecasts[rows], self.reading[rows, None]
        return np.where(np.isnan(readings), forecasts, np.diff(forecasts, prepend=readings))

    def first_steps(self, count: int) -> "Outcome":
        """The sums must lie within those steps."""
        forecast, horizon = self.forecast, self.forecast.horizon
        spans = np.r_[:count, horizon : forecast.point.shape[1]]
        by_span = {
            name: getattr(forecast, name)[..., spans] for name in ("point", "quantiles", "periods")
        }
        by_step = ("last_year", "states", "members", "factors", "has_event", "components")
        cut: dict[str, Any] = {name: getattr(self, name)[..., :count] for name in by_step}
        return replace(self, forecast=replace(forecast, **by_span), **cut)

    def add_up_counters(self) -> None:
        """Turn the counters' members and components from increments into readings."""
        rows = np.flatnonzero(np.isfinite(self.reading))
        self.members[rows] = self.members[rows].cumsum(axis=2) + self.reading[rows, None, None]
        self.components[rows] = self.components[rows].cumsum(axis=2)
        self.components[rows, 0] += self.reading[rows, None]
        self.states[rows], self.factors[rows] = State.ORDINARY, 1

    @property
    def is_forecast(self) -> Array:
        return self.status != "skipped"

    @property
    def scorable(self) -> Array:
        """True with both a history and a held-out value."""
        return has_values(self.actual) & (self.length > 0)

    def mark(self, rows: Array, status: str | None, notes: str | list[str]) -> None:
        """Add a note to each of `rows`, and set their status if one is given."""
        add_notes(self.notes, rows, [notes] * len(rows) if isinstance(notes, str) else notes)
        if status:
            self.status[rows] = status

    def explain(
        self, rows: Array, diagnosis: Diagnosis, first: Array, names: list[str], task: Task
    ) -> None:
        """Store the components of `rows`, which add up to [rows, horizon] `first`, the forecast before any doubt.

        If a series ends with empty shelves, the difference to the final forecast goes to the component
        of stock-outs. For any other doubt, all components are scaled to the final forecast.
        """
        if (explanation := diagnosis.explanation) is None:
            return
        final, unsold = self.as_modelled(rows), explanation.ends_unsold
        changes, amounts = explanation.changes, explanation.amounts
        if self.forecast.outputs.explain:
            scaled = diagnosis.ahead.doubt.chances.any(axis=1) & ~unsold
            amounts[scaled] *= (final / np.where(first != 0, first, np.inf))[scaled, None]
        if unsold.any():
            column, lost = names.index(STOCK_OUTS), (final - first)[unsold]
            changes[unsold, column] += lost[:, : task.month_ahead].sum(axis=1)
            amounts[unsold, column] += lost[:, : amounts.shape[2]]
        selling = ~diagnosis.ahead.shut.all(axis=1)
        self.changes[rows[selling]] = changes[selling]
        self.components[rows[selling], :-1] = amounts[selling]

    def list_anomalies(
        self,
        sold: Batch,
        batch: Batch,
        explained: Sequence[tuple[Array, Explanation | None]],
        names: list[str],
        task: Task,
    ) -> None:
        """Store what was found in some rows, and the periods that the input marks as short of stock."""
        listed = np.zeros(len(batch.values), ANOMALY)
        listed["period"], listed["actual"] = batch.periods, batch.values
        for rows, found in explained:
            if found is None:
                continue
            places = ranges(batch.offsets[rows], batch.lengths[rows])
            for name, values in {
                "kind": found.kinds,
                "expected": found.expected,
                "score": found.scores,
            }.items():
                listed[name][places] = values
        if task.has_stock:
            lost = lost_sales(sold, task)[sold.periods >= batch.starts[sold.owners]]
            sales = np.where(batch.in_stock == 0, 0, sold.tail(batch.lengths).values)
            short = (batch.in_stock < 1) & np.isfinite(sales)
            given: dict[str, Any] = {
                "kind": STOCK_OUT,
                "actual": sales,
                "expected": sales + lost,
                "score": 1 - batch.in_stock,
            }
            for name, amounts in given.items():
                listed[name] = np.where(short, amounts, listed[name])
            if STOCK_OUTS in names:
                recent = batch.last_values(task.month_ahead, lost)
                self.changes[:, names.index(STOCK_OUTS)] += np.nansum(recent, axis=1)
        places = np.flatnonzero(listed["kind"])
        self.anomalies[:, 0] = byte_rows(
            listed[places], np.searchsorted(places, batch.offsets)
        ).to_pylist()

    def note_members(self, rows: Array, results: MemberResults) -> None:
        """Note on each series the members that failed, were left out or were held back."""
        for column, (name, result) in enumerate(results.by_member.items()):
            for problem, reasons in {
                "failed": result.failures,
                "left out": result.left_out,
            }.items():
                notes = [f"{name} {problem}: {reason}" for reason in reasons.values()]
                self.mark(rows[list(reasons)], "fallback", notes)
            self.failed[rows[list(result.failures)], column] = True
            self.mark(
                rows[results.held_back[name]],
                None,
                f"{name} held back: it left the plausible range",
            )

    def suggest_cap(self, batch: Batch) -> None:
        """Note series that look like percentages or shares near their top, if they are forecast above it."""
        highest = self.forecast.paths[:, :, : self.forecast.horizon].max(axis=(1, 2))
        recent = mean_of_finite(batch.last_values(_RECENT_PERIODS), axis=1)
        for top in (1, 100) if self.forecast.outputs.cap is None else ():
            near = (batch.reduce(np.maximum) <= top) & (highest > top) & (recent > _NEAR_TOP * top)
            rows = np.flatnonzero(near & ((top > 1) | ~self.forecast.whole))
            self.mark(
                rows, None, f"above {top}: if that is the most there can be, pass --cap {top}"
            )


def history_length(horizon: int, season: int) -> int:
    """Return how many of a series' last values the table `series` keeps."""
    return min(max(3 * horizon, 3 * season, 36), 1000)


def _to_date(sums: CalendarSums | None, sold: Batch, filled: Batch, task: Task) -> Array:
    totals = np.zeros((len(sold), len(sums.frequencies) if sums else 0, 2))
    if not sums:
        return totals
    living = ~has_ended(filled, task)
    for end in np.unique(sold.ends):
        rows = np.flatnonzero(sold.ends == end)
        for frequency, buckets in enumerate(sums.buckets(int(end))):
            given, estimated = (
                batch.take(rows).last_values(len(buckets.before)) for batch in (sold, filled)
            )
            missing = np.isnan(given) & living[rows, None]
            totals[rows, frequency] = (
                np.nan_to_num([given, estimated * missing]).dot(buckets.before).T
            )
    return totals
