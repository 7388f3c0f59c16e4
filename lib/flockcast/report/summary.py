"""The lines that end a run, and tables of text that the summary and the page share."""

from collections import defaultdict
from typing import Any

from flockcast.report.leaderboard import (
    Rows,
    comparison_rows,
    friedman_verdict,
    leaderboard_rows,
    level_lines,
    member_rows,
    pooled_rows,
    read_lines,
    scope_lines,
    season_lengths,
    status_counts,
    stock_lines,
)
from flockcast.report.markup import amount, relative, shortened
from flockcast.runs.record import Record
from flockcast.runs.stored import small_table
from flockcast.storage.store import Store
from flockcast.tables.definitions import TABLES

_ENGINES = {"spark": "; ran on Spark", "local": "; ran in this process, without Spark"}


def aligned(rows: list[list[str]]) -> list[str]:
    """Return a plain table: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def summarise(store: Store, record: Record) -> str:
    settings = record.settings
    if record.command == "score":
        return "\n".join(
            [
                *_leaderboard(record),
                "",
                *_value_added(record),
                f"Errors per series are in {store.place('metrics')}",
            ]
        )
    if record.command == "override":
        title = f"Run {record.run_id}: run {record.from_run} with these changes"
        tables = [
            f"Forecasts are in {store.place('forecasts')}",
            f"The changes are in {store.place('overrides')}",
        ]
        return "\n".join([title, "", *aligned(override_rows(store, record)), "", *tables])
    clock = record.calendar.clock
    seasons = season_lengths(record)
    lines = [
        f"Run {record.run_id}: {record.series:,} series, {record.frequency}"
        + (f" in {clock.zone}" if clock.kind == "zoned" else "")
        + f", {f'season {seasons}' if seasons else 'no season'}, horizon {settings.horizon}",
        *(f"  Read: {remark}" for remark in read_lines(record)),
        f"  {status_counts(record)}{_ENGINES.get(record.engine, '')}",
        *(f"  {count:,} series noted: {kind}" for kind, count in record.note_counts.items()),
        f"  The forecast aims at the {settings.aim}.",
    ]
    if record.intermittent and settings.aim == "median":
        lines[-1] += (
            f" {record.intermittent:,} series are intermittent, and their median is often 0: "
            "for stock or totals, pass --aim mean."
        )
    lines += [f"  {text}" for text in (*stock_lines(record), *level_lines(record))]
    if record.is_partial:
        lines.append(
            "  It has less than half the series of the current run, and does not take its place. "
            "If the others have gone, run `flockcast forecast`."
        )
    if scenario := record.settings.scenario:
        lines.append(
            f"  This is the what-if {scenario!r}: it is not the current run, and is not scored."
        )
    lines += [f"  Tuned: {text}" for text in _tuned(record)]
    if record.is_backtest:
        lines += [
            "",
            *_leaderboard(record),
            "",
            *([*aligned(pooled), ""] if (pooled := pooled_rows(record)) else []),
            *_comparison(record),
            f"Errors per series are in {store.place('metrics')}",
        ]
    else:
        lines += ["", *aligned(member_rows(store, record)), ""]
        lines += [f"Forecasts are in {store.place('forecasts')}"] * (record.status == "finished")
    lines += [
        f"{table.title} are in {store.place(name)}"
        for name, table in TABLES.items()
        if table.title and name in record.tables
    ]
    return "\n".join([*lines, f"Each series' status and notes are in {store.place('series')}"])


def _value_added(record: Record) -> list[str]:
    return [
        line
        for title, rows in value_added_tables(record)
        for line in (f"{title}:", *aligned(rows), "")
    ]


def _tuned(record: Record) -> list[str]:
    return [
        f"{name} "
        + ", ".join(
            f"{key}={value if isinstance(value, str) else format(value, 'g')}"
            for key, value in options.items()
        )
        for name, options in record.tuned.items()
    ]


def _leaderboard(record: Record) -> list[str]:
    return [*scope_lines(record), "", *aligned(leaderboard_rows(record))]


def _comparison(record: Record) -> list[str]:
    found = record.comparison
    return [friedman_verdict(found), *aligned(comparison_rows(found)), ""] if found else []


_MOST_ROWS = 30
_NOTABLE = 0.01  # A change that moves the error by less than this share has done nothing.


def _one_line(reason: str | None) -> str:
    return shortened(
        " ".join(
            "".join(one if one.isprintable() else " " for one in reason or "(no reason)").split()
        ),
        60,
    )


def _limited(rows: Rows) -> Rows:
    more = len(rows) - 1 - _MOST_ROWS
    return (
        rows
        if more <= 0
        else [*rows[: 1 + _MOST_ROWS], [f"and {more:,} more", *[""] * (len(rows[0]) - 1)]]
    )


def override_rows(store: Store, record: Record) -> Rows:
    table = small_table(store, record, "overrides").sort_by("line")
    names = ["line", "reason", *record.columns["overrides"][-2:]]
    rows = [
        [
            f"line {line}: {_one_line(reason)}",
            amount(before),
            amount(after),
            relative(after, before),
        ]
        for line, reason, before, after in zip(
            *table.select(names).to_pydict().values(), strict=True
        )
    ]
    return _limited([["change", "before", "after", "by"], *rows])


def value_added_tables(record: Record) -> list[tuple[str, Rows]]:
    """Return titles and tables: each run as a whole, and then the overrides by reason and by line."""
    found, movement = (
        record.value_added,
        record.movement,
    )
    unit = "value" if record.settings.value_col else "units"
    runs = [
        [
            row["run"],
            *_errors(row)[:2],
            *(_errors(row)[2:] if row["overridden"] else ["-", "-"]),
            f"{movement[row['run']]:.1%}" if row["run"] in movement else "-",
        ]
        for row in found
        if row["change"] < 0
    ]
    header = ["seasonal naive", "model", "overridden", "the override"]
    title = f"Absolute errors in percent of the {unit} sold, and how far forecasts moved from the run before"
    tables = [(title, [["run", *header, "moved"], *runs[-_MOST_ROWS:]])] * bool(runs)
    by_reason: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for row in (one for one in found if one["change"] >= 0):
        by_reason[_one_line(row["reason"])].append(row)
    if by_reason:
        reasons = [[reason, *_errors(*rows)] for reason, rows in by_reason.items()]
        lines = [
            [f"{row['run']}, {row['place']}: {_one_line(row['reason'])}", *_errors(row)]
            for row in sorted(found, key=lambda row: -abs(row["after"] - row["before"]))
            if row["change"] >= 0
        ]
        tables.append(
            (
                "The same where overrides applied, by reason",
                _limited([["reason", *header], *reasons]),
            )
        )
        tables += [
            ("And by change, largest effect first", _limited([["change", *header], *lines]))
        ] * (len(lines) > len(reasons))
    return tables


def _errors(*rows: dict[str, Any]) -> list[str]:
    actual, naive, before, after = (
        sum(row[name] for row in rows) for name in ("actual", "naive", "before", "after")
    )
    verdict = "helped" if after < before else "harmed"
    if abs(after - before) <= _NOTABLE * before:
        verdict = "made no difference"
    errors = (
        f"{one / actual:.1%}" if one < 10 * actual else f"off by {amount(one)}"
        for one in (naive, before, after)
    )
    return [*errors, verdict]
