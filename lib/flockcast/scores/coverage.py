"""How often a backtest's bounds held: by level of the hierarchy, by step, by event and for sums."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array
from flockcast.core.batch_table import flat
from flockcast.core.frame import Frame
from flockcast.core.keys import ids_of
from flockcast.job.lifecycle import Job
from flockcast.pipeline.planning import Shaped
from flockcast.stages.calendar_sums import summed_table
from flockcast.stages.scoring import pooled_scores
from flockcast.stages.tables import forecasts_table, lead_time_table

_STEP_GROUPS = 4
_CLASSES = ("A items", "B items", "C items")
_CLASS_SHARES = (0.8, 0.95)  # Of the value sold, by custom.
_PERIODS = ("ordinary periods", "periods with an event", "closed periods")


def coverage_scores(job: Job, shaped: Shaped) -> dict[str, Any]:
    settings, names = job.settings, job.settings.outputs.names
    series = shaped(lambda one, actual: forecasts_table(one.series, actual, with_situation=True))
    ranges = np.array_split(np.arange(1, settings.horizon + 1), min(_STEP_GROUPS, settings.horizon))
    steps = [f"steps {one[0]} to {one[-1]}" if len(one) > 1 else f"step {one[0]}" for one in ranges]
    by_step = pa.array(np.repeat(steps, [len(one) for one in ranges]))

    limits = _class_limits(series) if settings.value_col else None

    def labels(rows: pa.Table) -> list[pa.Array]:
        classes = (
            []
            if limits is None
            else [pa.array(_CLASSES).take((_bins(rows)[:, None] < limits).sum(axis=1))]
        )
        return [
            *classes,
            pa.repeat("series", len(rows)),
            by_step.take(rows["step"].to_numpy() - 1),
            pa.array(_PERIODS).take(rows["situation"]),
        ]

    found = {row["name"]: row for row in pooled_scores(series, labels, names)}
    situations = [name for name in _PERIODS if name in found]
    scores = [
        found[name]
        for name in ("series", *_CLASSES, *steps, *situations * (len(situations) > 1))
        if name in found
    ]
    unscored = {}
    if settings.aggregate:
        nodes = shaped(lambda one, actual: forecasts_table(one.nodes, actual))
        levels = pooled_scores(nodes, lambda rows: ids_of(rows["key"], [pa.string()]), names)
        scores += sorted(levels, key=lambda row: settings.aggregate.index(row["name"]))
        unscored = {"unscored_totals": _unscored_totals(shaped)}
    if settings.lead_time:
        sums = shaped(lambda one, actual: lead_time_table(one.series, actual, with_worth=True))
        leads = pooled_scores(sums, lambda rows: [rows["lead_time"].cast(pa.string())], names)
        leads.sort(key=lambda row: int(row["name"]))
        scores += [row | {"name": f"series, sum of {row['name']}"} for row in leads]
    if settings.sum_by:
        scores += _calendar_scores(
            shaped(partial(summed_table, with_worth=True)),
            names,
            lambda rows: pa.repeat("series", len(rows)),
        )
    if settings.sum_by and settings.aggregate:
        sums = shaped(partial(summed_table, of_nodes=True))
        scores += _calendar_scores(sums, names, lambda rows: ids_of(rows["key"], [pa.string()])[0])
    return {"pooled": scores} | unscored


def _calendar_scores(
    sums: Frame, names: list[str], level: Callable[[pa.Table], pa.Array]
) -> list[dict[str, Any]]:
    def labels(rows: pa.Table) -> list[pa.Array]:
        return [pc.binary_join_element_wise(level(rows), rows["sum_by"], ", sums by ")]

    return pooled_scores(sums, labels, names)


def _bins(rows: pa.Table) -> Array:
    """Sort series by the value of their usual sales, in steps of 1%."""
    worth = rows["unit_value"].to_numpy() * np.nan_to_num(rows["mean_size"].to_numpy())
    return np.floor(100 * np.log(np.maximum(worth, 1e-300))).astype(np.int64)


def _class_limits(series: Frame) -> Array:
    """Return the lowest bin of the A items, and of the B items."""
    schema = pa.schema({"bin": pa.int64()})
    bins = series.between("step", 1, 2).map(
        lambda rows: pa.table([_bins(rows)], schema=schema), schema
    )
    found = (
        bins.aggregate(["bin"], series=("count", "bin")).collect().sort_by([("bin", "descending")])
    )
    worth = np.cumsum(found["series"].to_numpy() * np.exp(found["bin"].to_numpy() / 100))
    return found["bin"].to_numpy()[np.searchsorted(worth, worth[-1] * np.array(_CLASS_SHARES))]


def _unscored_totals(shaped: Shaped) -> int:
    """Count the totals, by node and period, that have a forecast and no known actual value."""
    schema = pa.schema({"unknown": pa.int64()})

    def count(rows: pa.Table) -> pa.Table:
        return pa.table([[int(np.isnan(flat(rows["actual"])).sum())]], schema=schema)

    counts = shaped(lambda one, _: one.nodes.frame.select("actual").map(count, schema)).collect()
    return sum(counts["unknown"].to_pylist())
