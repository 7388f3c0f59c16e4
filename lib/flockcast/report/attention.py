"""The top of the page: the series that need a look. Each list is ranked by the volume at stake, in one pass."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import Calendar, month_ahead
from flockcast.core.arrays import Array
from flockcast.core.batch_table import flat, matrix, padded
from flockcast.core.frame import Frame
from flockcast.ensemble.forecast import bound_names
from flockcast.history.anomalies import KINDS, LEVEL_SHIFT, STOCK_OUT
from flockcast.report.charts import SeriesView, change_chart, component_chart, series_chart
from flockcast.report.markup import Html, amount, joined, relative, shortened, table, tag
from flockcast.report.series_views import SeriesViews
from flockcast.runs.record import Record, visible_records
from flockcast.runs.stored import keyed, stored_series
from flockcast.storage.store import Store

LISTED = 6
_EARLIER_RUNS = 6
_FEWEST_MISSES = 3
_FAR = 0.1  # From last year, as a share of it.
# These lists also give, as `all_` and their name, the volume and the number of all series in them.
_TOTALLED = ("lost", "out_of_stock")
_RANKED = pa.schema(
    {"reason": pa.string(), "key": pa.string()}
    | dict.fromkeys(("stake", "now", "then"), pa.float64())
)
_EARLIER = pa.schema(
    {"key": pa.string()}
    | dict.fromkeys(("age", "period", "was", "low", "high", "came"), pa.float64())
)


class Entry(NamedTuple):
    key: str
    now: float
    then: float
    """What `now` is set against."""


def earlier_runs(store: Store, record: Record) -> list[Record]:
    """Return the latest runs before this one that forecast the same figure, newest first."""

    def subject(one: Record) -> tuple[object, ...]:
        return one.target, one.frequency, one.settings.aim

    found = [
        one
        for one in visible_records(store)
        if one.is_plan and one.time < record.time and subject(one) == subject(record)
    ]
    return found[::-1][:_EARLIER_RUNS] if not record.is_backtest else []


def attention(store: Store, record: Record, earlier: list[Record]) -> dict[str, list[Entry]]:
    settings, calendar = record.settings, record.calendar
    time = settings.time_name
    rows = stored_series(
        store, record, ["forecast"], ["status", "history", "last_year", "unit_value"]
    )
    if record.has_reasons:
        odd = keyed(
            store, record, "anomalies", time=time, actual="actual", expected="expected", kind="kind"
        )
        rows = rows.join(
            odd.aggregate(["key"], **{f"{name}s": ("list", name) for name in odd.schema.names[1:]}),
            ["key"],
            "left",
        )
    if sources := [record] if record.is_backtest else earlier:
        end = (
            int(calendar.clock.stamps(np.array([record.input_end]))[0]) + 1
            if record.read
            else 2**62
        )
        first, *others = (
            _bounds(store, one, age, calendar, end) for age, one in enumerate(sources)
        )
        before = first.union(*others).aggregate(
            ["key"], **{f"{name}_list": ("list", name) for name in _EARLIER.names[1:]}
        )
        rows = rows.join(before, ["key"], "left")
    rank = partial(_ranked, calendar=calendar, horizon=settings.horizon, compare=bool(earlier))
    found: dict[str, list[Entry]] = {}
    ranked = rows.map(rank, _RANKED).collect()
    for reason in _TOTALLED:
        parts = ranked.filter(pc.field("reason") == f"all_{reason}")
        found[f"all_{reason}"] = [
            Entry("", *(parts[one].to_numpy().sum() for one in ("now", "then")))
        ]
    for row in _largest(ranked.filter(pc.field("stake") > 0)).to_pylist():
        found.setdefault(row["reason"], []).append(Entry(row["key"], row["now"], row["then"]))
    return found


def _bounds(store: Store, record: Record, age: int, calendar: Calendar, end: int) -> Frame:
    """Return a run's forecasts with its widest band. Of an older run, only those that are past."""
    settings = record.settings
    band = dict(zip(("low", "high"), bound_names(tuple(settings.level))[-2:], strict=False))
    came = {"came": "actual"} if record.is_backtest else {}
    rows = keyed(
        store,
        record,
        record.forecast_table,
        time=settings.time_name,
        was="forecast",
        **band,
        **came,
    )

    def shape(piece: pa.Table) -> pa.Table:
        periods = calendar.periods(piece["time"].to_numpy()).astype(float)
        given = [
            piece[name] if name in piece.column_names else pa.nulls(len(piece), pa.float64())
            for name in _EARLIER.names[3:]
        ]
        return pa.table(
            [piece["key"], np.full(len(piece), float(age)), periods, *given], schema=_EARLIER
        )

    return (rows.between("time", -(2**62), end) if age else rows).map(shape, _EARLIER)


def _owners(column: pa.ChunkedArray) -> Array:
    return np.repeat(np.arange(len(column)), pc.list_value_length(column).fill_null(0).to_numpy())


def _ranked(rows: pa.Table, calendar: Calendar, horizon: int, compare: bool) -> pa.Table:
    near, origins = month_ahead(calendar, horizon), rows["origin"].to_numpy()
    forecasts, history = matrix(rows["forecast"]), padded(rows, "history", near, right=True)
    total, lists = forecasts.sum(axis=1), dict[str, tuple[Array, ...]]()

    def against(reason: str, now: Array, then: Array, chosen: Array | bool = True) -> None:
        lists[reason] = np.abs(now - then) * chosen, now, then

    against("ahead", forecasts[:, :near].sum(axis=1), history[:, -near:].sum(axis=1))
    for status in ("fallback", "new"):
        lists[status] = (np.abs(total) + 1e-9) * (rows["status"].to_numpy() == status), total, total
    if "last_year" in rows.column_names:
        last_year = padded(rows, "last_year", horizon)
        now, then = (forecasts * np.isfinite(last_year)).sum(axis=1), np.nansum(last_year, axis=1)
        against("last_year", now, then, np.abs(now - then) > _FAR * np.abs(then))
        lists["anomalies"] = _recent_anomalies(rows, calendar, origins, recent_periods(near))
        lists |= _stock_outs(rows, calendar, origins, recent_periods(near))
    if "age_list" in rows.column_names:
        owners = _owners(rows["age_list"])
        age, period, was, low, high, came = (
            flat(rows[f"{name}_list"]) for name in _EARLIER.names[1:]
        )
        steps = period.astype(np.int64) - origins[owners]
        both = (age == 0) & (steps >= 0) & (steps < horizon) & compare
        now, then = (
            np.bincount(owners, one * both, len(rows))
            for one in (forecasts[owners, steps.clip(0, horizon - 1)], was)
        )
        against("previous", now, then, np.abs(now - then) > 1e-6 * np.abs(then))
        known = (steps < 0) & (steps >= -history.shape[1]) & compare
        came = np.where(known, history[owners, steps.clip(-history.shape[1], -1)], came)
        # A period is judged by the latest run that forecast it.
        order = np.lexsort((age, steps, owners))
        order = order[
            (np.diff(steps[order], prepend=2**62) != 0) | (np.diff(owners[order], prepend=-1) != 0)
        ]
        excess = np.maximum(np.maximum(low - came, came - high), 0)[order]
        stake, misses, judged = (
            np.bincount(owners[order], one, len(rows))
            for one in (np.nan_to_num(excess), excess > 0, excess >= 0)
        )
        lists["band"] = stake * (misses >= np.maximum(_FEWEST_MISSES, judged / 2)), misses, judged
    worth = rows["unit_value"].to_numpy()
    lists = {reason: (stake * (worth + 1e-12), *rest) for reason, (stake, *rest) in lists.items()}
    parts = [
        pa.table(
            [
                pa.repeat(reason, len(rows)),
                rows["key"],
                *(np.asarray(one, float) for one in columns),
            ],
            schema=_RANKED,
        ).filter(columns[0] > 0)
        for reason, columns in lists.items()
    ]
    totals = [
        {
            "reason": f"all_{reason}",
            "key": "",
            "stake": 0,
            "now": lost @ worth,
            "then": np.count_nonzero(lost),
        }
        for reason, (_, lost, _) in lists.items()
        if reason in _TOTALLED
    ]
    return pa.concat_tables(
        [_largest(pa.concat_tables(parts)), pa.Table.from_pylist(totals, _RANKED)]
    )


def recent_periods(near: int) -> int:
    return max(2 * near, 6)


def _recent_anomalies(
    rows: pa.Table, calendar: Calendar, origins: Array, recent: int
) -> tuple[Array, Array, Array]:
    """Return each series' largest. A shift counts for every period since."""
    found = np.zeros((3, len(rows)))
    if len(owners := _owners(rows["times"])):
        ages = origins[owners] - calendar.periods(flat(rows["times"]))
        actual, expected = flat(rows["actuals"]), flat(rows["expecteds"])
        kinds = flat(rows["kinds"])
        stakes = np.abs(actual - expected) * np.where(kinds == KINDS[LEVEL_SHIFT], ages, 1)
        stakes *= (ages <= recent) & (kinds != KINDS[STOCK_OUT])
        order = np.argsort(stakes)
        found[:, owners[order]] = np.array([stakes, actual, expected])[:, order]
    return found[0], found[1], found[2]


def _stock_outs(
    rows: pa.Table, calendar: Calendar, origins: Array, recent: int
) -> dict[str, tuple[Array, Array, Array]]:
    """Return the recently lost sales with their periods, and the same of a stock-out that still lasts."""
    chosen = flat(rows["kinds"]) == KINDS[STOCK_OUT]
    if not chosen.any():
        return {}
    owners = _owners(rows["times"])[chosen]
    ages = origins[owners] - calendar.periods(flat(rows["times"])[chosen])
    order = np.lexsort((ages, owners))
    owners, ages = owners[order], ages[order]
    actual, expected = (flat(rows[name])[chosen][order] for name in ("actuals", "expecteds"))
    # A stock-out lasts if its periods follow each other up to the origin, and the last sold nothing.
    latest = np.searchsorted(owners, owners)
    lasting = (ages == np.arange(len(ages)) - latest + 1) & (actual[latest] == 0)
    found = {}
    for reason, counted in {"lost": ages <= recent, "out_of_stock": lasting}.items():
        lost, periods = (
            np.bincount(owners, one * counted, len(rows)) for one in (expected - actual, 1)
        )
        # What is at stake in a lasting one is the demand of each further period.
        found[reason] = (lost if reason == "lost" else lost / np.maximum(periods, 1)), lost, periods
    return found


def _largest(ranked: pa.Table) -> pa.Table:
    ranked = ranked.sort_by(
        [("reason", "ascending"), ("stake", "descending"), ("key", "ascending")]
    )
    reasons = ranked["reason"].to_numpy()
    return ranked.filter(np.arange(len(ranked)) - np.searchsorted(reasons, reasons) < LISTED)


_UNITS = {
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "quarterly": "quarter",
    "yearly": "year",
    "hourly": "hour",
}


def periods_text(record: Record, count: int) -> str:
    unit = _UNITS.get(record.frequency, "period")
    return unit if count == 1 else f"{count:,} {unit}s"


def cards(record: Record, views: list[SeriesView], anchors: Sequence[str] = ()) -> Html:
    """Each series' chart, with its reasons beside it."""
    span = periods_text(record, record.month_ahead)
    found = []
    for at, view in enumerate(views):
        charts = [series_chart(view)]
        if view.changes:
            charts.append(
                change_chart(view.changes, f"Why the next {span} will differ from the last")
            )
        if view.components:
            charts.append(component_chart(view))
        found.append(tag("div", *charts, class_="card", **{"id": anchors[at]} if anchors else {}))
    return joined(found)


def attention_section(store: Store, record: Record, against: Record | None = None) -> Html:
    earlier, settings = (
        [against] if against else earlier_runs(store, record),
        record.settings,
    )
    lists, near = (
        attention(store, record, earlier),
        record.month_ahead,
    )
    span, total = periods_text(record, near), ("series", "forecast in all", "why")
    (lost,), by_value = lists["all_lost"], bool(settings.value_col)
    now, loss = "In a run of zeros now", "Estimated shortfall in runs of zeros"
    if settings.in_stock_col:
        now, loss = "Out of stock now", "Estimated lost sales"
    headers = {
        "ahead": (
            f"Largest changes in the next {span}",
            ("series", f"last {span}", f"next {span}", "change", "why"),
        ),
        "previous": (
            f"Largest changes from run {earlier[0].run_id if earlier else ''}",
            ("series", "it forecast", "now", "change", "notes"),
        ),
        "last_year": (
            "Far from the same time last year",
            ("series", "last year", "forecast", "change", "notes"),
        ),
        "anomalies": (
            f"Anomalies and shifts in the last {periods_text(record, recent_periods(near))}",
            ("series", "expected", "actual", "change", "what"),
        ),
        "out_of_stock": (
            f"{now}: {lists['all_out_of_stock'][0].then:,.0f} series",
            ("series", "for", "lost so far", "notes"),
        ),
        "lost": (
            f"{loss} in the last {periods_text(record, recent_periods(near))}: "
            f"{amount(lost.now)}{' in value,' * by_value} in {lost.then:,.0f} series",
            ("series", "short for", "lost", "notes"),
        ),
        "fallback": ("Fallbacks", total),
        "new": ("New series", total),
        "band": ("Actual values that keep leaving the widest band", ("series", "outside", "notes")),
    }
    stake = "value" if by_value else "volume"
    keys = list(dict.fromkeys(entry.key for reason in headers for entry in lists.get(reason, ())))
    views = dict(zip(keys, SeriesViews(store, record).of_keys(keys), strict=True))
    parts = [
        tag(
            "p",
            legend(record),
            f" Each list is ranked by the {stake} at stake, and a name leads to its chart.",
        )
    ]
    for reason, (title, header) in headers.items():
        if entries := lists.get(reason):
            rows = [
                [
                    tag("a", shortened(views[one.key].name, 60), href=f"#s{keys.index(one.key)}"),
                    *_cells(record, reason, one, views[one.key]),
                ]
                for one in entries
            ]
            parts += [
                tag("h3", title),
                tag("div", table([header, *rows], numbers=False), class_="listed"),
            ]
    if not earlier and not record.is_backtest:
        parts.append(tag("p", "There is no earlier run to compare with."))
    if "explanations" not in record.tables:
        parts.append(tag("p", "For the components of each period's forecast, run with --explain."))
    parts += [
        tag("h3", "Their charts"),
        cards(record, list(views.values()), [f"s{at}" for at in range(len(keys))]),
    ] * bool(keys)
    return joined(parts)


def legend(record: Record) -> str:
    levels = " and ".join(f"{level:g}%" for level in record.settings.level)
    return (
        f"History is grey and the forecast blue, within its {levels} intervals. Anomalies are ringed."
        + " Actual values are dotted." * (record.is_backtest)
    )


def _cells(record: Record, reason: str, entry: Entry, view: SeriesView) -> list[str]:
    if reason in ("fallback", "new"):
        return [amount(entry.now), view.caption]
    if reason in ("lost", "out_of_stock"):
        count = int(entry.then)
        return [
            f"{'1 ' * (count == 1)}{periods_text(record, count)}",
            amount(entry.now),
            view.caption,
        ]
    if reason == "band":
        return [f"{entry.now:.0f} of {entry.then:.0f}", view.caption]
    change, why = entry.now - entry.then, view.caption
    if reason == "ahead" and view.changes:
        ranked = sorted(view.changes.items(), key=lambda one: -abs(one[1]))[:4]
        why = ", ".join(
            f"{shortened(name, 40)} {amount(value, '+')}"
            for name, value in ranked
            if abs(value) > 0.05 * abs(change)
        )
    elif reason == "anomalies":
        why = ", ".join(
            f"{one.kind} on {view.date(one.at)}"
            for one in view.anomalies
            if (one.actual, one.expected) == entry[1:]
        )
    share = f" ({text})" if (text := relative(entry.now, entry.then)) else ""
    return [amount(entry.then), amount(entry.now), amount(change, "+") + share, why]
