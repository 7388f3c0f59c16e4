"""Score a backtest's windows: the members against each other, and how often the bounds held."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.commands.forecast import Shaped
from flockcast.core.arrays import Array, mean_of_finite, plain_lists
from flockcast.core.batch import HASH_RANGE
from flockcast.core.batch_table import flat, matrix
from flockcast.core.frame import Frame
from flockcast.core.keys import ids_of
from flockcast.errors import InputError
from flockcast.runs.job import Job
from flockcast.stages.results import Results
from flockcast.tables.forecasts import (
    forecasts_table,
    lead_time_table,
    summed_table,
    with_constants,
)
from flockcast.tables.metrics import (
    ALPHA,
    by_squared_error,
    leaderboard,
    member_errors,
    pooled_scores,
)

_TESTED_SERIES = 5000
_SAMPLED_VALUES = 500_000


def stack_windows(job: Job, frames: dict[int, Frame]) -> Frame:
    """Unite frames by cutoff, adding `window` and `cutoff`."""
    stamps = job.input.packer.calendar.stamps(np.array(list(frames)))
    first, *others = (
        with_constants(frame, window=pa.scalar(at + 1, pa.int32()), cutoff=pa.scalar(stamps[at]))
        for at, frame in enumerate(frames.values())
    )
    return first.union(*others)


def window_errors(job: Job, windows: dict[int, Results]) -> Frame:
    return stack_windows(
        job, {cutoff: member_errors(results) for cutoff, results in windows.items()}
    )


def backtest_details(
    job: Job, windows: dict[int, Results], errors: Frame, series: int
) -> dict[str, Any]:
    described = []
    for cutoff, results in windows.items():
        counts = results.counts()
        counts.failure_counts.refuse_broken_members()
        skipped, scored = counts.statuses["skipped"], counts.scorable
        shown = job.input.packer.calendar.show(cutoff)
        described.append(
            {
                "cutoff": shown,
                "scored": scored,
                "no_history": skipped,
                "no_actual": series - skipped - scored,
                "unstocked": counts.unstocked,
            }
        )
    if not any(window["scored"] for window in described):
        raise InputError(
            "No series has values both before and after a cutoff. Lower --horizon, or check the dates."
        )
    sampled = min(_TESTED_SERIES, _SAMPLED_VALUES // (job.settings.horizon * len(windows)) + 10)
    limit = int(min(sampled / series, 1) * HASH_RANGE)
    metric = "smape" if job.settings.aim == "median" else "nrmse"
    means = (
        errors.between("hash", 0, limit)
        .aggregate(["key", "member"], error=("mean", metric))
        .collect()
    )
    table = means.to_pandas().pivot(index="key", columns="member", values="error")
    # Members for one kind of series would leave too few series that all have forecast.
    table = table.loc[:, table.notna().mean() >= 0.9].dropna()
    first, *others = (
        one.frame.select("hash", "scorable", "actual", "forecasts", "naive").between(
            "hash", 0, limit
        )
        for one in windows.values()
    )
    paths = first.union(*others).collect().filter(pc.field("scorable"))
    actual = matrix(paths["actual"])
    forecasts = np.array([matrix(paths[name]) for name in ("forecasts", "naive")])
    by_step = mean_of_finite(
        200 * np.abs(forecasts - actual) / (np.abs(forecasts) + np.abs(actual) + 1e-300), axis=1
    )
    board = leaderboard(errors, "member", job.settings.level)
    comparison = compare(list(table.columns), table.to_numpy(), "ensemble")
    return {
        "windows": described,
        "leaderboard": board if job.settings.aim == "median" else by_squared_error(board, errors),
        "comparison": comparison and comparison | {"metric": metric},
        "by_step": plain_lists(by_step),
    }


_CLASSES = ("A items", "B items", "C items")
_CLASS_SHARES = (0.8, 0.95)  # Of the value sold, by custom.
_PERIODS = ("ordinary periods", "periods with an event", "closed periods")


def coverage_scores(job: Job, shaped: Shaped) -> dict[str, Any]:
    settings, names = job.settings, job.settings.outputs.names
    series = shaped(lambda one, actual: forecasts_table(one.series, actual, with_situation=True))
    ranges = np.array_split(np.arange(1, settings.horizon + 1), min(4, settings.horizon))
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


def compare(names: list[str], errors: Array, reference: str) -> dict[str, Any] | None:
    """Compare [series, methods] errors. The result is plain data, or None if there is too little.

    Each method gets its mean rank; wins, losses and ties against `reference`; the Wilcoxon
    p-value against it, Holm-corrected over all pairs; and Hochberg's against the best rank.
    `cliques` are the runs of methods, in order of rank, within which no pair differs.
    """
    from scipy import stats
    from statsmodels.stats.multitest import multipletests

    series, methods = errors.shape
    if series < 2 or methods < 2:
        return None
    ranks = stats.rankdata(errors.round(9), axis=1)
    order = np.argsort(ranks.mean(axis=0), kind="stable")
    names, errors, ranks = [names[at] for at in order], errors[:, order].round(9), ranks[:, order]
    means, middle = ranks.mean(axis=0), (methods + 1) / 2
    variation = ((ranks - middle) ** 2).sum()  # Friedman's statistic, corrected for ties.
    statistic = (methods - 1) * series**2 * ((means - middle) ** 2).sum() / (variation or 1.0)
    friedman = float(stats.chi2.sf(statistic, methods - 1))
    pairs = list(combinations(range(methods), 2))
    gaps = [errors[:, a] - errors[:, b] for a, b in pairs]
    holm = np.ones((methods, methods))
    holm[tuple(zip(*pairs, strict=True))] = multipletests(
        [stats.wilcoxon(gap).pvalue if gap.any() else 1.0 for gap in gaps], method="holm"
    )[1]
    holm = np.minimum(holm, holm.T)
    scores = (means[1:] - means[0]) / np.sqrt(methods * (methods + 1) / (6 * series))
    hochberg = [
        None,
        *multipletests(2 * stats.norm.sf(scores), method="simes-hochberg")[1].tolist(),
    ]
    own = names.index(reference)
    rows = [
        {
            "member": name,
            "rank": float(means[at]),
            "wins": int((errors[:, at] < errors[:, own]).sum()),
            "losses": int((errors[:, at] > errors[:, own]).sum()),
            "ties": int((errors[:, at] == errors[:, own]).sum()),
            "holm": None if at == own else float(holm[at, own]),
            "hochberg": hochberg[at],
        }
        for at, name in enumerate(names)
    ]
    alike = (holm >= ALPHA) | (friedman >= ALPHA)
    return {"series": series, "friedman": friedman, "methods": rows, "cliques": _cliques(alike)}


def _cliques(alike: Array) -> list[list[int]]:
    found: list[list[int]] = []
    for first in range(len(alike)):
        last = max(
            end for end in range(first, len(alike)) if alike[first : end + 1, first : end + 1].all()
        )
        if last > first and (not found or last > found[-1][1]):
            found.append([first, last])
    return found
