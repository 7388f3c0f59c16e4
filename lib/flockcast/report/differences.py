"""How one run differs from another, in the periods that both forecast: by level, and by component."""

import json
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.frame import Frame
from flockcast.core.keys import ids_of
from flockcast.errors import InputError
from flockcast.history.effects.terms import OVERRIDE, UNEXPLAINED
from flockcast.report.attention import LISTED, periods_text
from flockcast.report.charts import change_chart
from flockcast.report.markup import Html, amount, joined, relative, shortened, table, tag
from flockcast.report.series_views import SeriesViews
from flockcast.runs.record import Record
from flockcast.runs.stored import StoredRun, keyed
from flockcast.storage.store import Store


def check_comparable(record: Record, other: Record) -> None:
    for one in (record, other):
        if one.status != "finished" or record.forecast_table not in one.tables:
            kinds = "backtested forecasts" if record.is_backtest else "forecasts"
            raise InputError(
                f"--against compares {kinds}, and run {one.run_id!r} has none. Choose another run."
            )
    if (record.target, record.frequency) != (other.target, other.frequency):
        raise InputError(
            f"Run {other.run_id!r} forecasts another target or frequency than {record.run_id!r}. Check --against."
        )


def difference_section(run: StoredRun, against: StoredRun) -> Html:
    record, other, shared = run.record, against.record, _paired(run, against, "forecasts")
    (whole,) = shared.aggregate([], now=("sum", "now"), then=("sum", "then")).collect().to_pylist()
    if whole["now"] is None:
        return tag("p", "The two runs forecast no period of the same series.")
    rows = [
        ["forecast of", other.run_id, record.run_id, "difference"],
        _row("all series", **whole),
    ]
    levels = [one.settings.aggregate for one in (record, other)]
    if levels[0] and levels[0] == levels[1]:
        rows += _node_rows(_paired(run, against, "aggregate_forecasts"), levels[0])
    title, components = _components(run, against, shared)
    largest = max(map(abs, components.values()), default=0)
    label = SeriesViews(*run).label
    shown = {
        label(name): value for name, value in components.items() if abs(value) > 1e-3 * largest
    }
    parts = [table(rows), *([change_chart(shown, title)] if shown else [])]
    text = (
        "Sums over the periods that both runs forecast. Each level lists its largest differences."
    )
    return joined([tag("p", text), tag("div", *parts, class_="pair")])


def _paired(run: StoredRun, against: StoredRun, name: str) -> Frame:
    now = keyed(*run, name, time=run.record.settings.time_name, now="forecast")
    then = keyed(*against, name, time=against.record.settings.time_name, then="forecast")
    return now.join(then, ["key", "time"])


def _row(name: str, now: float, then: float) -> list[str]:
    share = f" ({text})" if (text := relative(now, then)) else ""
    return [shortened(name, 60), amount(then), amount(now), amount(now - then, "+") + share]


def _node_rows(paired: Frame, levels: Sequence[str]) -> list[list[str]]:
    nodes = paired.aggregate(["key"], now=("sum", "now"), then=("sum", "then"))

    def largest(rows: pa.Table) -> pa.Table:
        sizes = np.abs(rows["now"].to_numpy() - rows["then"].to_numpy())
        places = pc.index_in(ids_of(rows["key"], [pa.string()])[0], pa.array(levels)).to_numpy()
        order = np.lexsort((-sizes, places))
        return rows.take(
            order[np.arange(len(order)) - np.searchsorted(places[order], places[order]) < LISTED]
        )

    found = largest(nodes.map(largest, nodes.schema).collect()).to_pylist()
    named = ((json.loads(row["key"]), row["now"], row["then"]) for row in found)
    return [
        _row(f"{level}: {' / '.join(filter(None, values))}", now, then)
        for (level, *values), now, then in named
        if level != "total"
    ]


def _components(run: StoredRun, against: StoredRun, shared: Frame) -> tuple[str, dict[str, float]]:
    """Without explanations, two runs from one history still show how the components of their next month differ."""
    record, other, found = run.record, against.record, defaultdict[str, float](float)
    if all("explanations" in one.tables for one in (record, other)):
        for sign, (store, one) in ((1, run), (-1, against)):
            rows = keyed(
                store,
                one,
                "explanations",
                time=one.settings.time_name,
                component="component",
                value="value",
            )
            sums = rows.join(shared.select("key", "time"), ["key", "time"]).aggregate(
                ["component"], value=("sum", "value")
            )
            for row in sums.collect().to_pylist():
                found[row["component"]] += sign * row["value"]
        return "The difference by component", dict(sorted(found.items()))
    if record.input_end != other.input_end or not (record.has_reasons and other.has_reasons):
        return "", {}
    near = record.month_ahead
    for sign, (store, one) in ((1, run), (-1, against)):
        for name, value in _next_month(store, one, near).items():
            found[name] += sign * value
    return f"The difference in the next {periods_text(record, near)}, by component", dict(
        sorted(found.items())
    )


def _next_month(store: Store, record: Record, near: int) -> dict[str, float]:
    """Return the components' `changes`. What they leave of the forecast is unexplained."""
    schema = pa.schema({"name": pa.string(), "value": pa.float64()})

    def items(rows: pa.Table) -> pa.Table:
        pairs = rows["changes"].cast(
            pa.list_(pa.struct({"key": pa.string(), "value": pa.float64()}))
        )
        return pa.table(pc.list_flatten(pairs).flatten(), schema=schema)

    changes = keyed(store, record, "series", changes="changes").map(items, schema)
    sums = changes.aggregate(["name"], value=("sum", "value")).collect()
    found = dict(zip(*sums.to_pydict().values(), strict=True))
    model = "model_forecast" if record.command == "override" else "forecast"
    steps = keyed(store, record, "forecasts", step="step", own="forecast").join(
        keyed(store, record, "forecasts", step="step", model=model), ["key", "step"]
    )
    (soon,) = (
        steps.between("step", 1, near + 1)
        .aggregate([], own=("sum", "own"), model=("sum", "model"))
        .collect()
        .to_pylist()
    )
    return found | {
        UNEXPLAINED: soon["model"] - sum(found.values()),
        OVERRIDE: soon["own"] - soon["model"],
    }
