"""Set stored forecasts, and the history that they were made from, beside a newer input."""

from collections import Counter
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.stamps import stamps_of
from flockcast.core.arrays import Array, has_values, mean_of_finite, offsets_of, ranges
from flockcast.core.batch_table import flat, from_bytes, lists, matrix
from flockcast.core.frame import Frame
from flockcast.ensemble.outputs import bound_names
from flockcast.files.columns import plain_header
from flockcast.job.lifecycle import Job
from flockcast.job.record import Record, run_table
from flockcast.stages.panel import StoredPanel
from flockcast.stages.scoring import error_columns, error_schema

_NUMBERS = pa.list_(pa.float64())
_PATHS = pa.schema(
    {
        "key": pa.string(),
        "scored_run": pa.string(),
        "naive_error": pa.float64(),
        "mean_size": pa.float64(),
        "actual": _NUMBERS,
        "forecasts": _NUMBERS,
        "bounds": _NUMBERS,
        "naive": _NUMBERS,
        "origin": pa.int64(),
        "unit_value": pa.float64(),
        "unstocked": pa.int64(),
        "due": pa.bool_(),
        "agrees": pa.bool_(),
    }
)
_RESTATEMENT = 0.2  # Past values may be corrected by this share, and still be the same figure.


def target_of(record: Record) -> str:
    return plain_header(record["configuration"]["target_col"])


def scored_paths(
    job: Job, panel: StoredPanel, records: list[Record], levels: tuple[float, ...]
) -> Frame:
    """Return one row per run and series. `agrees` is null where the histories do not overlap."""
    ids, time = job.input.key_columns.ids.names, job.input.key_columns.time.name
    paths = ["step", "time", "forecast", *bound_names(levels)]

    def stored(table: str, columns: list[str], names: list[str]) -> Frame:
        settled = [one["run_id"] for one in records if "versions" not in one]
        parts = [job.store.read(table, settled)] * bool(settled)
        parts += [run_table(job.store, one, table) for one in records if "versions" in one]
        first, *others = (one.select(*ids, "run_id", *columns) for one in parts)
        numbered = [f"id_{at}" for at in range(len(ids))]
        return first.union(*others).rename(*numbered, "scored_run", *names).with_key(len(ids))

    keys, scales = ["scored_run", "key"], ["naive_error", "mean_size", "history"]
    forecasts = stored("forecasts", ["step", time, *paths[2:]], paths)
    rows = forecasts.aggregate(keys, **{f"{name}s": ("list", name) for name in paths})
    rows = rows.join(stored("series", scales, scales), keys)
    align = partial(
        _align,
        names=[f"{name}s" for name in paths[2:]],
        calendar=job.input.packer.calendar,
        periods=job.input.complete_periods,
        horizon=max(record["configuration"]["horizon"] for record in records),
        absent=0.0 if job.settings.fill == "zero" else np.nan,
        season=round(next(iter(records[-1]["details"]["seasons"]), 1)),
        by_value=bool(job.settings.value_col),
    )
    return rows.join(
        panel.frame.select("key", "start", "values", "stock", "unit_value"), ["key"], "left"
    ).map(align, _PATHS)


def run_errors(paths: Frame, levels: tuple[float, ...]) -> Frame:
    schema = error_schema(pa.schema({"key": pa.string(), "scored_run": pa.string()}), levels)

    def score(rows: pa.Table) -> pa.Table:
        errors = error_columns(rows, matrix(rows["forecasts"]), matrix(rows["bounds"]), levels)
        return pa.table([rows["key"], rows["scored_run"], *errors], schema=schema).filter(
            rows["due"]
        )

    return paths.map(score, schema)


def _align(
    rows: pa.Table,
    names: list[str],
    calendar: Calendar,
    periods: range,
    horizon: int,
    absent: float,
    season: int,
    by_value: bool,
) -> pa.Table:
    """`absent` stands in where the input has no row: a series that sold nothing has none at all."""

    def padded(name: str, width: int, places: Array) -> Array:
        result = np.full((len(rows), width), np.nan)
        result[pc.list_parent_indices(rows[name]).to_numpy(), places] = flat(rows[name])
        return result

    steps = flat(rows["steps"]) - 1
    origins = calendar.periods(stamps_of(pc.list_flatten(rows["times"])).to_numpy()[steps == 0])
    forecasts, *bounds = (padded(name, horizon, steps) for name in names)
    known = pc.list_value_length(rows["history"]).to_numpy()
    past = max(int(known.max()), 1)
    history = padded("history", past, ranges(past - known, known))
    wanted = origins[:, None] + np.arange(-past, horizon)
    lengths = pc.list_value_length(rows["values"]).fill_null(0).to_numpy()
    places = wanted - rows["start"].fill_null(0).to_numpy()[:, None]
    inside = (places >= 0) & (places < lengths[:, None])
    values = np.full(wanted.shape, absent)
    values[inside] = flat(rows["values"])[(offsets_of(lengths)[:-1, None] + places)[inside]]
    values[(wanted < periods.start) | (wanted >= periods.stop)] = np.nan
    actual = np.where(np.isnan(forecasts), np.nan, values[:, past:])
    shares = np.ones(wanted.shape)
    if len(stock := from_bytes(rows["stock"].drop_null(), np.float32)):
        shares[inside] = stock[(offsets_of(lengths)[:-1, None] + places)[inside]]
    # What sold was in stock, whatever the input says.
    is_short = np.where(shares == 0, ~(values > 0), shares < 1)[:, past:] & np.isfinite(actual)
    actual[is_short] = np.nan
    change = mean_of_finite(np.abs(values[:, :past] - history), axis=1)
    size = mean_of_finite(np.abs(history) + 0 * values[:, :past], axis=1)
    columns = [
        *(rows[name] for name in _PATHS.names[:4]),
        lists(actual),
        lists(forecasts),
        lists(np.hstack([np.empty((len(rows), 0)), *bounds])),
        lists(_seasonal_naive(history, season, horizon)),
        origins,
        rows["unit_value"].fill_null(0.0 if by_value else 1.0),
        is_short.sum(axis=1),
        has_values(actual),
        pa.array(change <= _RESTATEMENT * size, mask=~(size > 0) | (lengths == 0)),
    ]
    return pa.table(columns, schema=_PATHS)


def _seasonal_naive(history: Array, season: int, horizon: int) -> Array:
    """Where the value of a season before is unknown, the last known one stands in."""
    places = history.shape[1] - season + np.arange(horizon) % season
    found = np.where(places >= 0, history[:, places.clip(0)], np.nan)
    last = history[np.arange(len(history)), -1 - np.isfinite(history[:, ::-1]).argmax(axis=1)]
    return np.nan_to_num(np.where(np.isnan(found), last[:, None], found))


def odd_runs(paths: Frame, records: list[Record], target: str) -> dict[str, str]:
    """Return by run why it cannot be scored. The input must tell the past as the run knew it.

    Without overlap, only the target's name can vouch.
    """
    found = paths.aggregate(["scored_run", "agrees"], series=("count", "key")).collect().to_pylist()
    counts, odd = Counter({(row["scored_run"], row["agrees"]): row["series"] for row in found}), {}
    for record in records:
        name, own = record["run_id"], record["configuration"]["target_col"]
        same, other = counts[name, True], counts[name, False]
        if other > same:
            odd[name] = (
                f"Column {target!r} is not what run {name!r} forecast: for {other:,} of "
                f"{same + other:,} series, its past values differ from those of that run's {own!r}. "
                "Check --input, --target-col and --duplicates, or choose runs with --run-id."
            )
        elif not same and plain_header(target) != target_of(record):
            odd[name] = (
                f"Run {name!r} forecast {own!r}, not {target!r}. If both are the same figure, "
                "rename the column, or include some periods that the run knew."
            )
    return odd
