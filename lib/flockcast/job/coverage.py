"""How often a backtest's bounds held: by level of the hierarchy, by step, by event and for sums."""

from typing import Any

import numpy as np
import pyarrow as pa

from flockcast.core.batch_table import flat
from flockcast.core.keys import ids_of
from flockcast.job.lifecycle import Job
from flockcast.job.planning import Shaped
from flockcast.stages.scoring import pooled_scores
from flockcast.stages.tables import forecasts_table, lead_time_table

_STEP_GROUPS = 4
_PERIODS = ("ordinary periods", "periods with an event", "closed periods")


def coverage_scores(job: Job, shaped: Shaped) -> dict[str, Any]:
    settings, names = job.settings, job.settings.outputs.names
    series = shaped(lambda one, actual: forecasts_table(one.series, actual, with_situation=True))
    ranges = np.array_split(np.arange(1, settings.horizon + 1), min(_STEP_GROUPS, settings.horizon))
    steps = [f"steps {one[0]} to {one[-1]}" if len(one) > 1 else f"step {one[0]}" for one in ranges]
    by_step = pa.array(np.repeat(steps, [len(one) for one in ranges]))

    def labels(rows: pa.Table) -> list[pa.Array]:
        return [
            pa.repeat("series", len(rows)),
            by_step.take(rows["step"].to_numpy() - 1),
            pa.array(_PERIODS).take(rows["situation"]),
        ]

    found = {row["name"]: row for row in pooled_scores(series, labels, names)}
    situations = [name for name in _PERIODS if name in found]
    scores = [
        found[name]
        for name in ("series", *steps, *situations * (len(situations) > 1))
        if name in found
    ]
    unscored = {}
    if settings.aggregate:
        nodes = shaped(lambda one, actual: forecasts_table(one.nodes, actual))
        levels = pooled_scores(nodes, lambda rows: ids_of(rows["key"], [pa.string()]), names)
        scores += sorted(levels, key=lambda row: settings.aggregate.index(row["name"]))
        unscored = {"unscored_totals": _unscored_totals(shaped)}
    if settings.lead_time:
        sums = shaped(lambda one, actual: lead_time_table(one.series, actual))
        leads = pooled_scores(sums, lambda rows: [rows["lead_time"].cast(pa.string())], names)
        leads.sort(key=lambda row: int(row["name"]))
        scores += [row | {"name": f"series, sum of {row['name']}"} for row in leads]
    return {"pooled": scores} | unscored


def _unscored_totals(shaped: Shaped) -> int:
    """Count the totals, by node and period, that have a forecast and no known actual value."""
    schema = pa.schema({"unknown": pa.int64()})

    def count(rows: pa.Table) -> pa.Table:
        return pa.table([[int(np.isnan(flat(rows["actual"])).sum())]], schema=schema)

    counts = shaped(lambda one, _: one.nodes.frame.select("actual").map(count, schema)).collect()
    return sum(counts["unknown"].to_pylist())
