"""Score earlier runs' forecasts against the values that have arrived since."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.calendar import Calendar
from flockcast.calendars.clock import stamps_of
from flockcast.commands.forecast import successions_of
from flockcast.commands.value_added import value_added
from flockcast.config.loading import UserOptions
from flockcast.core.arrays import Array, has_values, mean_of_finite, offsets_of
from flockcast.core.batch_table import flat, from_bytes, lists, matrix, padded
from flockcast.core.frame import Frame
from flockcast.ensemble.forecast import bound_names
from flockcast.errors import InputError
from flockcast.input.columns import plain_header
from flockcast.runs.input import FromStoredRun, Input
from flockcast.runs.job import Job, Request, start_job
from flockcast.runs.record import Record, find_record, visible_records
from flockcast.runs.stored import open_store, run_table
from flockcast.stages.panel import StoredPanel
from flockcast.stages.relations import with_successors
from flockcast.stages.results import SeriesCounts
from flockcast.storage.store import Store
from flockcast.tables.metrics import error_columns, error_schema, leaderboard

# Actual values come without covariates, and nothing is forecast.
_UNUSED = {
    "known_col": (),
    "past_col": (),
    "static_col": (),
    "ignore": (),
    "explain": False,
    "sum_by": (),
    "successors": None,
    "group_col": None,
    "aggregate": (),
    "lead_time": (),
    "holidays": None,
    "max_fallback": None,
    "mlflow": None,
    "members": {"naive": "naive"},
    "combiner": "mean",
}


def score(request: Request, user_options: UserOptions, run_ids: Sequence[str]) -> Job:
    """Score the named runs, or those like the latest one for which values have arrived."""
    user_options = UserOptions(
        user_options.given | _UNUSED,
        {
            path: value
            for path, value in user_options.overrides.items()
            if path.partition(".")[0] not in _UNUSED
        },
    )
    store = open_store(request.output, own := user_options.settings({"horizon": 1}))
    stored = visible_records(store)
    records = _runs(
        store, stored, run_ids, own.target_col if "target_col" in user_options.keys else None
    )
    latest, size = records[-1], sum(one.series * one.settings.horizon for one in records)
    trained = next((one for one in stored if one.run_id == latest.model_run), latest)
    inherited = FromStoredRun(
        calendar=latest.calendar, stored_rows=size, links=latest.links or trained.links
    )
    with start_job("score", request, user_options.settings(latest.configuration), inherited) as job:
        with job.progress.stage("pack"):
            panel = job.input.pack(job.workspace)
            panel = with_successors(panel, successions_of(job, panel))
        with job.progress.stage("score"):
            late = [] if run_ids else _reported_late(job.input, stored, records)
            metrics, details = _scores(
                job,
                panel,
                sorted(late + records, key=lambda one: one.time),
                are_named=bool(run_ids),
            )
        counts = SeriesCounts(Counter(ok=panel.size.series))
        job.publish({"metrics": metrics}, counts, **details)
    return job


def _scores(
    job: Job, panel: StoredPanel, records: list[Record], are_named: bool
) -> tuple[Frame, dict[str, Any]]:
    levels = tuple(sorted({level for one in records for level in one.settings.level}))
    # Not a stored stage: runs may have been added or replaced since an earlier attempt.
    name = f"paths_{job.workspace.attempt}"
    paths = job.workspace.table(name, lambda: scored_paths(job, panel, records, levels))
    odd = odd_runs(paths, records, job.settings.target_col)
    if odd and (are_named or len(odd) == len(records)):
        raise InputError(next(iter(odd.values())))
    for warning in odd.values():
        job.progress.say(f"Warning: {warning}")
    scored = [one for one in records if one.run_id not in odd]
    order = [one.run_id for one in scored]
    paths = paths.map(lambda rows: rows.filter(pc.field("scored_run").isin(order)), paths.schema)
    errors = run_errors(paths, levels)
    board = sorted(
        leaderboard(errors, "scored_run", levels), key=lambda row: order.index(row["name"])
    )
    if not board:
        raise InputError(
            next(iter(odd.values()), None)
            or "No forecast is for a series and a complete period of this input. Check "
            "the ids and dates, or score again when later values have arrived."
        )
    (left_out,) = paths.aggregate([], unstocked=("sum", "unstocked")).collect().to_pylist()
    details = {
        "leaderboard": board,
        "odd_runs": list(odd),
        **left_out,
        **value_added(job.store, paths, scored),
    }
    if not are_named:
        end = _end(job.input)
        details["arrived"] = {one.run_id: _arrived(job.input, one) for one in records}
        details["open_runs"] = [one.run_id for one in records if _last_period(one) >= end]
    metrics = errors.with_constants(1, member=pa.scalar("ensemble"))
    taken = {name.lower() for name in job.settings.id_col}
    names = [f"metric_{name}" if name in taken else name for name in metrics.schema.names[1:]]
    return metrics.rename("key", *names).with_ids(job.input.key_columns.ids), details


def _end(input: Input) -> int:
    """Return the period after the last complete one. Stray dates do not count."""
    calendar = input.packer.calendar
    last = calendar.periods(np.array([input.profile.last_stamp(calendar)]))[0]
    return min(input.complete_periods.stop, int(last) + 1)


def _arrived(input: Input, record: Record) -> list[float]:
    profile, last = input.profile, _last_period(record)
    periods = input.packer.calendar.periods(profile.stamps)
    inside = (periods > last - record.settings.horizon) & (periods <= last)
    return [float(profile.values[inside].sum()), float(profile.totals[inside].sum())]


def _reported_late(input: Input, stored: list[Record], due: list[Record]) -> list[Record]:
    """Return the scored runs whose periods have more values now, or other ones.

    Fewer values are no news if the input no longer reaches back that far.
    """
    scored = {
        name: sums
        for one in stored
        if one.status == "finished"
        for name, sums in one.arrived.items()
    }
    late = []
    for record in stored:
        if (
            record.is_plan
            and record.run_id in scored
            and record not in due
            and _is_alike(record, due[-1])
        ):
            now, then = _arrived(input, record), scored[record.run_id]
            is_whole = input.first_period <= _last_period(record) - record.settings.horizon + 1
            if now[0] > then[0] or (now[0] and is_whole and not np.allclose(now, then, 1e-9)):
                late.append(record)
    return late


def _is_alike(record: Record, other: Record) -> bool:
    return record.target == other.target and record.calendar.grid == other.calendar.grid


def _last_period(record: Record) -> int:
    """Return the last that a run forecasts."""
    calendar = record.calendar
    if not record.read:
        return -(2**62)
    first = calendar.periods(calendar.clock.stamps(np.array([record.input_end])))[0]
    return int(first + record.settings.horizon)


def _runs(
    store: Store, records: list[Record], run_ids: Sequence[str], target: str | None
) -> list[Record]:
    named = [find_record(store, name) for name in dict.fromkeys(run_ids)]
    written = [record for record in records if record.is_plan]
    of_target = [one for one in written if target and one.target == plain_header(target)]
    latest = (named or of_target or written or [find_record(store, None, "forecasts")])[-1]

    is_alike = partial(_is_alike, other=latest)
    for record in named or [latest]:
        if record.settings.scenario:
            raise InputError(
                f"Run {record.run_id!r} is a what-if, which is not scored. Check --run-id."
            )
        if not (record.is_plan and is_alike(record)):
            raise InputError(
                f"Run {record.run_id!r} has no {latest.frequency} forecasts of "
                f"{latest.settings.target_col!r}. Check --run-id."
            )
    earlier = [one for one in records if one.status == "finished" and one.open_runs is not None]
    last = next(filter(is_alike, reversed(earlier)), None)
    due = [
        one
        for one in written
        if not last or one.time > last.started_at or one.run_id in (last.open_runs or ())
    ]
    return named or list(filter(is_alike, due)) or [latest]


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


def scored_paths(
    job: Job, panel: StoredPanel, records: list[Record], levels: tuple[float, ...]
) -> Frame:
    """Return one row per run and series. `agrees` is null where the histories do not overlap."""
    ids, time = job.input.key_columns.ids.names, job.input.key_columns.time.name
    paths = ["step", "time", "forecast", *bound_names(levels)]

    def stored(table: str, columns: list[str], names: list[str]) -> Frame:
        settled = [one.run_id for one in records if not (one.versions or one.copied_to)]
        parts = [job.store.read(table, settled)] * bool(settled)
        parts += [run_table(job.store, one, table) for one in records if one.run_id not in settled]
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
        horizon=max(record.settings.horizon for record in records),
        absent=0.0 if job.settings.fill == "zero" else np.nan,
        season=records[-1].season_length,
        by_value=bool(job.settings.value_col),
    )
    return rows.join(
        panel.frame.select("key", "start", "length", "values", "stock", "worth"), ["key"], "left"
    ).map(align, _PATHS)


def run_errors(paths: Frame, levels: tuple[float, ...]) -> Frame:
    schema = error_schema(pa.schema({"key": pa.string(), "scored_run": pa.string()}), levels)

    def score(rows: pa.Table) -> pa.Table:
        forecasts, actual = matrix(rows["forecasts"]), matrix(rows["actual"])
        bounds = flat(rows["bounds"]).reshape(len(rows), len(levels), 2, actual.shape[1])
        scales = rows["naive_error"].to_numpy(), rows["mean_size"].to_numpy()
        errors = error_columns(forecasts, bounds, actual, *scales, levels)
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

    def by_step(name: str) -> Array:
        result = np.full((len(rows), horizon), np.nan)
        result[pc.list_parent_indices(rows[name]).to_numpy(), steps] = flat(rows[name])
        return result

    steps = flat(rows["steps"]) - 1
    origins = calendar.periods(stamps_of(pc.list_flatten(rows["times"])).to_numpy()[steps == 0])
    forecasts, *bounds = map(by_step, names)
    history = padded(rows, "history", 1, right=True)
    past = history.shape[1]
    wanted = origins[:, None] + np.arange(-past, horizon)
    lengths = rows["length"].fill_null(0).to_numpy()
    places = wanted - rows["start"].fill_null(0).to_numpy()[:, None]
    inside = (places >= 0) & (places < lengths[:, None])
    values = np.full(wanted.shape, absent)
    values[inside] = from_bytes(rows["values"].drop_null(), float)[
        (offsets_of(lengths)[:-1, None] + places)[inside]
    ]
    values[(wanted < periods.start) | (wanted >= periods.stop)] = np.nan
    actual = np.where(np.isnan(forecasts), np.nan, values[:, past:])
    shares = np.ones(wanted.shape)
    if len(stock := from_bytes(rows["stock"].drop_null(), np.float32)):
        shares[inside] = stock[(offsets_of(lengths)[:-1, None] + places)[inside]]
    # What sold was in stock, whatever the input says.
    is_short = np.where(shares == 0, ~(values > 0), shares < 1)[:, past:] & np.isfinite(actual)
    actual[is_short] = np.nan
    worth = np.full(len(rows), 0.0 if by_value else 1.0)
    worth[rows["worth"].is_valid().to_numpy()] = from_bytes(rows["worth"].drop_null(), float)
    change = mean_of_finite(np.abs(values[:, :past] - history), axis=1)
    size = mean_of_finite(np.abs(history) + 0 * values[:, :past], axis=1)
    columns = [
        *(rows[name] for name in _PATHS.names[:4]),
        lists(actual),
        lists(forecasts),
        lists(np.hstack([np.empty((len(rows), 0)), *bounds])),
        lists(_seasonal_naive(history, season, horizon)),
        origins,
        worth,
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
        name, own = record.run_id, record.settings.target_col
        same, other = counts[name, True], counts[name, False]
        if other > same:
            odd[name] = (
                f"Column {target!r} is not what run {name!r} forecast: for {other:,} of "
                f"{same + other:,} series, its past values differ from those of that run's {own!r}. "
                "Check --input, --target-col and --duplicates, or choose runs with --run-id."
            )
        elif not same and plain_header(target) != record.target:
            odd[name] = (
                f"Run {name!r} forecast {own!r}, not {target!r}. If both are the same figure, "
                "rename the column, or include some periods that the run knew."
            )
    return odd
