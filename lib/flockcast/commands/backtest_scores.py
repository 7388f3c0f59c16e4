"""Score a backtest's windows: the members against each other, and how often the bounds held."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.numbering import DAY, HOUR
from flockcast.core.arrays import Array, mean_of_finite, plain_lists
from flockcast.core.batch import HASH_RANGE
from flockcast.core.frame import Frame
from flockcast.core.keys import ids_of
from flockcast.ensemble.outcome import Outcome
from flockcast.errors import InputError
from flockcast.runs.job import Job
from flockcast.stages.results import Results
from flockcast.tables.definitions import TABLES, Table, tables_of
from flockcast.tables.metrics import (
    ALPHA,
    by_squared_error,
    leaderboard,
    pooled_scores,
)

_TESTED_SERIES = 5000
_SAMPLED_VALUES = 500_000


def stacked(job: Job, windows: dict[int, Results], rows_of: Callable[[Results], Frame]) -> Frame:
    """Unite the rows of each cutoff's results, adding `window` and `cutoff`."""
    stamps = job.input.packer.calendar.stamps(np.array(list(windows)))
    first, *others = (
        rows_of(results).with_constants(
            window=pa.scalar(at + 1, pa.int32()), cutoff=pa.scalar(stamps[at])
        )
        for at, results in enumerate(windows.values())
    )
    return first.union(*others)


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
    sample = Outcome.join(
        [
            replace(results, frame=results.series.frame.between("hash", 0, limit)).collect(
                "length", "actual", "forecast", "naive"
            )
            for results in windows.values()
        ]
    )
    sample = sample.take(sample.scorable)
    actual, forecasts = sample.actual, np.array([sample.forecasts, sample.naive])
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
_HOURS = 3  # Within a day, so many hours are scored together.


def coverage_scores(job: Job, windows: dict[int, Results]) -> dict[str, Any]:
    """Pool the errors and the coverage of each table of forecasts: by class, step, hour, event, level and sum."""
    settings = job.settings
    tables = {
        table.name: stacked(job, windows, partial(table.rows, for_scores=True))
        for table in tables_of(job.command, settings)
        if table.spans
    }
    ranges = np.array_split(np.arange(1, settings.horizon + 1), min(4, settings.horizon))
    steps = [
        f"steps {part[0]} to {part[-1]}" if len(part) > 1 else f"step {part[0]}" for part in ranges
    ]
    by_step = pa.array(np.repeat(steps, [len(part) for part in ranges]))
    calendar, firsts = job.input.task.calendar, range(0, 24 * job.input.task.is_intraday, _HOURS)
    hours = [f"{first:02}:00 to {first + _HOURS - 1:02}:59" for first in firsts]
    limits = _class_limits(tables["backtest_forecasts"]) if settings.value_col else None

    def labels(table: Table, rows: pa.Table) -> Iterator[pa.Array]:
        whose = (
            ids_of(rows["key"], [pa.string()])[0]
            if table.of_nodes
            else pa.repeat("series", len(rows))
        )
        for column, words in (("lead_time", ", sum of "), ("sum_by", ", sums by ")):
            if column in rows.column_names:
                whose = pc.binary_join_element_wise(whose, rows[column].cast(pa.string()), words)
        yield whose
        if table.name == "backtest_forecasts":
            yield by_step.take(rows["step"].to_numpy() - 1)
            yield pa.array(_PERIODS).take(rows["situation"].cast(pa.int8()))
            if calendar and hours:
                yield pa.array(hours).take(
                    calendar.clock.wall(rows["time"].to_numpy()) % DAY // (_HOURS * HOUR)
                )
            if limits is not None:
                yield pa.array(_CLASSES).take((_bins(rows)[:, None] < limits).sum(axis=1))

    scores = {
        score["name"]: score
        for name, rows in tables.items()
        for score in pooled_scores(rows, partial(labels, TABLES[name]), settings.outputs.names)
    }
    if len(set(_PERIODS) & set(scores)) == 1:
        scores = {name: score for name, score in scores.items() if name not in _PERIODS}
    order = ["series", *_CLASSES, *steps, *hours, *_PERIODS, *settings.aggregate]
    order += [f"series, sum of {lead}" for lead in settings.lead_time]
    unscored = sum(
        results.nodes.summarise(lambda nodes: int(np.isnan(nodes.actual).sum()), "actual") or 0
        for results in (windows.values() if settings.aggregate else ())
    )
    return {
        "pooled": [scores[name] for name in dict.fromkeys([*order, *scores]) if name in scores],
        "unscored_totals": unscored,
    }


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
