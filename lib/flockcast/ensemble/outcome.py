"""What a fitted ensemble gives for a batch."""

from dataclasses import dataclass

import numpy as np

from flockcast.calendars.calendar import month_ahead
from flockcast.calendars.sums import CalendarSums
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.ensemble.forecast import Outputs, open_limits
from flockcast.ensemble.members import MemberResults
from flockcast.ensemble.validation import HeldOut
from flockcast.history.anomalies import STOCK_OUT
from flockcast.history.demand import lost_sales
from flockcast.history.effects.terms import STOCK_OUTS
from flockcast.history.explanation import ANOMALY_FIELDS, Findings


@dataclass
class BatchForecast:
    """Results for `n` series. Arrays are NaN for a skipped one."""

    batch: Batch
    """The series as the models saw them, with their features and notes."""
    sales: Array
    """[N] their values before any repair or estimate of demand, NaN where missing."""
    status: Array
    outputs: Outputs
    paths: Array
    """[n, 1 + names, horizon] the forecast, and then the bounds and quantiles of `outputs`."""
    sums: Array
    """[n, 1 + names, sums] the same of sums."""
    variance: Array
    """[n] the expected squared error of a step, which weighs the series in reconciliation."""
    limits: Array
    """[n, 2] the least and the most that a forecast may be."""
    whole: Array
    """[n] true where the series holds only whole numbers."""
    members: Array
    """[n, members, horizon]"""
    failed: Array
    """[n, members] true where a member failed."""
    clusters: dict[str, Array]
    """By partition, [n] labels, or -1."""
    closed: Array
    """[n, horizon] true where everything is exactly 0."""
    events: Array
    """[n, horizon] the factor by which events move the forecast."""
    components: Array
    """[n, components + 1, horizon], if asked for: amounts that sum to the forecast. The last is the rest."""
    changes: Array
    """[n, components] how much each adds in the next month, less what it added in the last."""
    in_doubt: Array
    """[n] true where the forecast allows for two outcomes."""
    has_event: Array
    """[n, horizon] true where events move the forecast noticeably."""
    localisation: Array
    """[n, 2] where values are held out, the errors of the cluster's model and of the overall one."""
    anomalies: tuple[Array, Array]
    """[anomalies] the row of each anomaly's series, ascending, and [anomalies, fields] its details."""
    to_date: Array | None = None
    """With calendar sums, [n, frequencies, 2] the sales to date and the estimate for missing periods."""
    held_out: HeldOut | None = None
    """Where values are held out, what the members gave for the series that they ran on."""

    @classmethod
    def empty(
        cls, batch: Batch, outputs: Outputs, horizon: int, members: int, components: int
    ) -> "BatchForecast":
        count, names = len(batch), 1 + len(outputs.names)
        return cls(
            batch=batch,
            sales=np.where(batch.observed, batch.values, np.nan),
            status=np.full(count, "ok", dtype=object),
            outputs=outputs,
            paths=np.full((count, names, horizon), np.nan),
            sums=np.full((count, names, outputs.sum_count), np.nan),
            variance=np.zeros(count),
            limits=np.zeros((count, 2)),
            whole=np.zeros(count, bool),
            members=np.full((count, members, horizon), np.nan),
            failed=np.zeros((count, members), bool),
            clusters={},
            closed=np.zeros((count, horizon), bool),
            events=np.ones((count, horizon)),
            components=np.zeros((count, components + 1, horizon * outputs.explain)),
            changes=np.full((count, components), np.nan),
            in_doubt=np.zeros(count, bool),
            has_event=np.zeros((count, horizon), bool),
            localisation=np.full((count, 2), np.nan),
            anomalies=(np.empty(0, int), np.empty((0, len(ANOMALY_FIELDS)))),
        )

    @property
    def forecasts(self) -> Array:
        return self.paths[:, 0]

    @property
    def bounds(self) -> Array:
        """[n, levels, 2, horizon]"""
        count = len(self.outputs.levels)
        return self.paths[:, 1 : 1 + 2 * count].reshape(
            len(self.paths), count, 2, self.paths.shape[2]
        )

    def finish(
        self, rows: Array, paths: Array, sums: Array, limits: tuple[Array, Array], whole: Array
    ) -> None:
        """Store the paths and sums of some series within their limits. A closed period is 0 whatever the floor."""
        is_open = ~self.closed[rows, None]
        self.limits[rows], self.whole[rows] = np.column_stack(limits), whole
        least, most = (limit[:, None, None] for limit in limits)
        self.paths[rows] = self.outputs.finish(paths, *open_limits(least, most, is_open), whole)
        self.sums[rows] = self.outputs.finish(
            sums,
            *open_limits(least, most, self.outputs.summed(is_open, self.batch.ends[rows])),
            whole,
        )

    def explain(self, rows: Array, findings: Findings, first_outcome: Array) -> None:
        """Store the anomalies and components of `rows`. Any other series is explained as level alone.

        The components add up to [n, horizon] `first_outcome`, the forecast before any doubt. If a
        series ends with empty shelves, the difference to the final forecast goes to the component
        of stock-outs. For any other doubt, all components are scaled to the final forecast.
        """
        if self.outputs.explain:
            self.components[:, 0] = np.nan_to_num(self.forecasts)
        if not (joined := findings.joined()):
            return
        counts, anomalies, changes, amounts, ends_empty = joined
        self.anomalies = np.repeat(rows, counts), anomalies
        selling, scaled = ~self.closed[rows].all(axis=1), self.in_doubt[rows] & ~ends_empty
        if self.outputs.explain:
            before = first_outcome[rows[scaled]]
            shares = self.forecasts[rows[scaled]] / np.where(before != 0, before, np.inf)
            amounts[scaled] *= shares[:, None]
        if ends_empty.any():
            column, task = findings.names.index(STOCK_OUTS), findings.task
            lost = (self.forecasts - first_outcome)[rows[ends_empty]]
            month = month_ahead(task.calendar, task.horizon)
            changes[ends_empty, column] += lost[:, :month].sum(axis=1)
            amounts[ends_empty, column] += lost[:, : amounts.shape[2]]
        self.changes[rows[selling]] = changes[selling]
        self.components[rows[selling], :-1] = amounts[selling]

    def list_stock_outs(self, sold: Batch, findings: Findings) -> None:
        """Add the periods that the input marks as short of stock. `sold` is the batch as it was packed."""
        task, kept = findings.task, self.batch.lengths
        is_kept = sold.periods >= self.batch.starts[sold.owners]
        lost, sold = lost_sales(sold, task)[is_kept], sold.tail(kept)
        self.sales = np.where(self.batch.in_stock == 0, 0, sold.values)
        places = np.flatnonzero((self.batch.in_stock < 1) & np.isfinite(self.sales))
        sales, shares = self.sales[places], self.batch.in_stock[places]
        kinds = np.full(len(places), STOCK_OUT)
        listed = np.column_stack(
            [sold.periods[places], sales, sales + lost[places], kinds, 1 - shares]
        )
        self._merge_anomalies(sold, places, listed)
        if STOCK_OUTS in findings.names:
            recent = (
                sold.periods >= (sold.ends - month_ahead(task.calendar, task.horizon))[sold.owners]
            )
            self.changes[:, findings.names.index(STOCK_OUTS)] += sold.reduce(np.add, lost * recent)

    def _merge_anomalies(self, sold: Batch, places: Array, stock_outs: Array) -> None:
        """Add [places, fields] stock-outs. An anomaly at the same place was in an estimate, and is dropped."""
        owners, anomalies = self.anomalies
        is_real = ~np.isin(sold.offsets[owners] + anomalies[:, 0] - sold.starts[owners], places)
        owners = np.concatenate([owners[is_real], sold.owners[places]])
        order = np.argsort(owners, kind="stable")
        self.anomalies = owners[order], np.vstack([anomalies[is_real], stock_outs])[order]

    def mark(self, rows: Array, status: str | None, notes: str | list[str]) -> None:
        """Add a note to each of `rows`, and set their status if one is given."""
        texts = [notes] * len(rows) if isinstance(notes, str) else notes
        self.batch = self.batch.noted(rows, texts)
        if status:
            self.status[rows] = status


# A series is near such a top if the mean of this many last periods exceeds this share of it.
_RECENT_PERIODS, _NEAR_TOP = 12, 0.85


def suggest_cap(outcome: BatchForecast) -> None:
    """Note series that look like percentages or shares near their top, if they are forecast above it."""
    if outcome.outputs.cap is not None:
        return
    batch = outcome.batch.bare
    for top in (1, 100):
        rows = np.flatnonzero(
            (batch.reduce(np.maximum) <= top) & (outcome.paths > top).any(axis=(1, 2))
        )
        recent = batch.take(rows).tail(_RECENT_PERIODS)
        near = (recent.mean(recent.values) > _NEAR_TOP * top) & ((top > 1) | ~outcome.whole[rows])
        outcome.mark(
            rows[near], None, f"above {top}: if that is the most there can be, pass --cap {top}"
        )


def note_members(outcome: BatchForecast, rows: Array, results: MemberResults) -> None:
    """Note on each series the members that failed, were left out or were held back."""
    for column, (name, result) in enumerate(results.by_member.items()):
        for problem, reasons in {"failed": result.failures, "left out": result.left_out}.items():
            notes = [f"{name} {problem}: {reason}" for reason in reasons.values()]
            outcome.mark(rows[list(reasons)], "fallback", notes)
        outcome.failed[rows[list(result.failures)], column] = True
        outcome.mark(
            rows[results.held_back[name]], None, f"{name} held back: it left the plausible range"
        )


def to_date(sums: CalendarSums, sold: Batch, filled: Batch, ended: Array) -> Array:
    """Return [n, frequencies, 2]: what was sold, and the estimate for periods that have no value."""
    totals = np.zeros((len(sold), len(sums.frequencies), 2))
    for end in np.unique(sold.ends):
        rows = np.flatnonzero(sold.ends == end)
        for frequency, buckets in enumerate(sums.buckets(int(end))):
            given, estimated = (
                _last_values(batch, rows, len(buckets.before)) for batch in (sold, filled)
            )
            missing = np.isnan(given) & ~ended[rows, None]
            totals[rows, frequency] = (
                np.nan_to_num([given, estimated * missing]).dot(buckets.before).T
            )
    return totals


def _last_values(batch: Batch, rows: Array, count: int) -> Array:
    """Return [rows, count] the last values of some series, with NaN before their start."""
    places = batch.offsets[rows + 1, None] - np.arange(count, 0, -1)
    return np.append(batch.values, np.nan)[
        np.where(places >= batch.offsets[rows, None], places, -1)
    ]
