"""The tables with a row per series and span: a step, a lead time or a calendar period."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from flockcast.calendars.calendar import Calendar
from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch_table import lists, nullable
from flockcast.core.frame import Frame
from flockcast.ensemble.forecast import Outputs
from flockcast.ensemble.outcome import Outcome
from flockcast.history.zeros import State
from flockcast.stages.results import Results


class Spans(NamedTuple):
    """The rows that a table has for a series."""

    labels: pa.Table
    places: Array
    """[rows] their places among the spans of a `Forecast`."""
    begun: Array | None = None
    """[frequencies, rows] true for the calendar periods that began before the horizon."""


SpansAt = Callable[[Outputs, Calendar, int, int], Spans]
"""Takes also the horizon, and the period of its first step."""


def steps(outputs: Outputs, calendar: Calendar, horizon: int, end: int) -> Spans:
    places = np.arange(horizon, dtype=np.int32)
    return Spans(
        pa.table({"time": calendar.stamps(end + np.arange(horizon)), "step": places + 1}), places
    )


def lead_times(outputs: Outputs, calendar: Calendar, horizon: int, end: int) -> Spans:
    leads = np.array(outputs.lead_times, np.int32)
    return Spans(pa.table({"lead_time": leads}), horizon + np.arange(len(leads)))


def calendar_periods(outputs: Outputs, calendar: Calendar, horizon: int, end: int) -> Spans:
    sums = outputs.calendar_sums
    assert sums
    buckets, kinds = sums.buckets(end), np.repeat(np.arange(len(sums.counts)), sums.counts)
    labels = {
        "sum_by": pa.array(sums.frequencies).take(kinds),
        "time": np.concatenate([periods.stamps for periods in buckets]),
        "to_date": np.zeros(len(kinds)),
        "complete": np.concatenate([periods.complete for periods in buckets]),
    }
    used = np.flatnonzero(sums.windows(end).any(axis=1))
    begun = offsets_of(np.array(sums.counts))[:-1, None] == used
    return Spans(pa.table(labels).take(used), horizon + len(outputs.lead_times) + used, begun)


def span_rows(spans_at: SpansAt, results: Results, for_scores: bool = False) -> Frame:
    """Return the forecast and the quantiles of each span, and in a backtest its actual value.

    Scores also need `unit_value`, `mean_size` and a step's `situation`: 0 if it is ordinary, 1 with an event
    and 2 if it is closed.
    """
    task, outputs, is_held_out = results.fitted.task, results.outputs, results.is_held_out
    assert task.calendar
    spans_from = partial(spans_at, outputs, task.calendar, task.horizon)
    numbers = ["actual", "forecast"] if is_held_out else ["forecast"]
    numbers += [*outputs.names, *(("unit_value", "mean_size", "situation") if for_scores else ())]
    schema = pa.schema(
        [
            ("key", pa.string()),
            *spans_from(0).labels.schema,
            *((name, pa.float64()) for name in numbers),
        ]
    )

    def of_one_end(rows: Outcome, spans: Spans) -> pa.Table:
        ends, count = rows.forecast.ends, len(spans.places)
        values = dict(
            zip(
                ["forecast", *outputs.names],
                rows.forecast.paths[:, :, spans.places].swapaxes(0, 1),
                strict=True,
            )
        )
        if is_held_out:
            sums, gaps = (
                outputs.spanned(part, ends)[:, spans.places]
                for part in (np.nan_to_num(rows.actual), 1.0 * np.isnan(rows.actual))
            )
            values["actual"] = np.where(gaps > 0, np.nan, sums)
        if spans.begun is not None:
            sold, estimated = (had @ spans.begun for had in np.moveaxis(rows.to_date, 2, 0))
            added = {"actual": np.where(estimated != 0, np.nan, sold)}
            values = {
                name: ahead + added.get(name, sold + estimated) for name, ahead in values.items()
            }
            values["to_date"] = sold
        if for_scores:
            closed = np.isin(rows.states, (State.CLOSED, State.STOPPED))
            values["situation"] = np.where(closed, 2.0, rows.has_event).take(
                spans.places, axis=1, mode="clip"
            )
            values |= {
                "unit_value": rows.unit_value.repeat(count),
                "mean_size": rows.mean_size.repeat(count),
            }
        labels = spans.labels.take(np.tile(np.arange(count), len(rows)))
        columns = {
            "key": repeated_keys(rows.key, count),
            **dict(zip(labels.column_names, labels.columns, strict=True)),
        }
        return pa.table(
            columns | {name: nullable(array.ravel()) for name, array in values.items()},
            schema=schema,
        )

    def shape(rows: Outcome) -> Iterator[pa.Table]:
        ends = np.where(
            rows.scorable if is_held_out else rows.is_forecast, rows.forecast.ends, np.nan
        )
        for end in np.unique(ends[np.isfinite(ends)]):
            yield of_one_end(rows.take(ends == end), spans_from(int(end)))

    scored = ("states", "has_event", "unit_value", "mean_size") if for_scores else ()
    return results.map(shape, schema, "status", "length", "actual", "to_date", "forecast", *scored)


def repeated_keys(keys: Array, counts: Array | int) -> pa.Array:
    return pa.array(keys, pa.string()).take(np.arange(len(keys)).repeat(counts))


def member_forecast_rows(results: Results) -> Frame:
    names = pa.array(results.members)
    schema = pa.schema(
        {"key": pa.string(), "member": pa.string(), "forecast": pa.list_(pa.float64())}
    )

    def shape(rows: Outcome) -> pa.Table:
        answered = np.isfinite(rows.members[:, :, 0])
        keys, members = (
            repeated_keys(rows.key, answered.sum(axis=1)),
            names.take(np.nonzero(answered)[1]),
        )
        return pa.table([keys, members, lists(rows.members[answered])], schema=schema)

    return results.map(shape, schema, "members")
