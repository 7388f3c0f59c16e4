"""Overrides, and whether they helped, as tables of text for the summary and the report alike."""

from collections import defaultdict
from typing import Any

from flockcast.job.record import Record, small_table
from flockcast.report.leaderboard import Rows
from flockcast.report.markup import shortened
from flockcast.report.numbers import amount, relative
from flockcast.storage.store import Store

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
    names = ["line", "reason", *record["details"]["columns"]["overrides"][-2:]]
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
        record["details"].get("value_added", []),
        record["details"].get("movement", {}),
    )
    unit = "value" if record["configuration"].get("value_col") else "units"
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
