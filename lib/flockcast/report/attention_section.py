"""The top of the page: what needs a look, and why."""

from collections.abc import Sequence

from flockcast.calendars.spans import month_ahead
from flockcast.job.record import Record, calendar_of
from flockcast.report.attention import Entry, attention, earlier_runs, recent_periods
from flockcast.report.charts import SeriesView, change_chart, component_chart, series_chart
from flockcast.report.markup import Html, joined, shortened, table, tag
from flockcast.report.numbers import amount, relative
from flockcast.report.series_views import SeriesViews
from flockcast.storage.store import Store

_UNITS = {
    "daily": "day",
    "weekly": "week",
    "monthly": "month",
    "quarterly": "quarter",
    "yearly": "year",
    "hourly": "hour",
}


def periods_text(record: Record, count: int) -> str:
    unit = _UNITS.get(record["frequency"], "period")
    return unit if count == 1 else f"{count:,} {unit}s"


def cards(record: Record, views: list[SeriesView], anchors: Sequence[str] = ()) -> Html:
    """Each series' chart, with its reasons beside it."""
    span = periods_text(
        record, month_ahead(calendar_of(record), record["configuration"]["horizon"])
    )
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
        record["configuration"],
    )
    lists, near = (
        attention(store, record, earlier),
        month_ahead(calendar_of(record), settings["horizon"]),
    )
    span, total = periods_text(record, near), ("series", "forecast in all", "why")
    (lost,), by_value = lists["all_lost"], bool(settings.get("value_col"))
    headers = {
        "ahead": (
            f"Largest changes in the next {span}",
            ("series", f"last {span}", f"next {span}", "change", "why"),
        ),
        "previous": (
            f"Largest changes from run {earlier[0]['run_id'] if earlier else ''}",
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
            f"{'Out' if settings.get('in_stock_col') else 'Probably out'} of stock now: "
            f"{lists['all_out_of_stock'][0].then:,.0f} series",
            ("series", "out for", "lost so far", "notes"),
        ),
        "lost": (
            f"Estimated lost sales in the last {periods_text(record, recent_periods(near))}: "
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
    if not earlier and record["command"] != "backtest":
        parts.append(tag("p", "There is no earlier run to compare with."))
    if "explanations" not in record["details"]["tables"]:
        parts.append(tag("p", "For the components of each period's forecast, run with --explain."))
    parts += [
        tag("h3", "Their charts"),
        cards(record, list(views.values()), [f"s{at}" for at in range(len(keys))]),
    ] * bool(keys)
    return joined(parts)


def legend(record: Record) -> str:
    levels = " and ".join(f"{level:g}%" for level in record["configuration"]["level"])
    return (
        f"History is grey and the forecast blue, within its {levels} intervals. Anomalies are ringed."
        + " Actual values are dotted." * (record["command"] == "backtest")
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
            f"{one.kind.replace('_', ' ')} on {view.date(one.at)}"
            for one in view.anomalies
            if (one.actual, one.expected) == entry[1:]
        )
    share = f" ({text})" if (text := relative(entry.now, entry.then)) else ""
    return [amount(entry.then), amount(entry.now), amount(change, "+") + share, why]
