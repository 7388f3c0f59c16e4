"""The few lines that end a run."""

from flockcast.job.record import Record, calendar_of, scenario_of
from flockcast.report.leaderboard import (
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
from flockcast.report.planning import override_rows, value_added_tables
from flockcast.storage.store import Store

_ENGINES = {"spark": "; ran on Spark", "local": "; ran in this process, without Spark"}


def aligned(rows: list[list[str]]) -> list[str]:
    """Return a plain table: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def summarise(store: Store, record: Record) -> str:
    details, settings = record["details"], record["configuration"]
    if record["command"] == "score":
        return "\n".join(
            [
                *_leaderboard(record),
                "",
                *_value_added(record),
                f"Errors per series are in {store.place('metrics')}",
            ]
        )
    if record["command"] == "override":
        title = f"Run {record['run_id']}: run {details['from_run']} with these changes"
        tables = [
            f"Forecasts are in {store.place('forecasts')}",
            f"The changes are in {store.place('overrides')}",
        ]
        return "\n".join([title, "", *aligned(override_rows(store, record)), "", *tables])
    clock = calendar_of(record).clock
    seasons = season_lengths(record)
    lines = [
        f"Run {record['run_id']}: {record['series']:,} series, {record['frequency']}"
        + (f" in {clock.zone}" if clock.kind == "zoned" else "")
        + f", {f'season {seasons}' if seasons else 'no season'}, horizon {settings['horizon']}",
        *(f"  Read: {remark}" for remark in read_lines(record)),
        f"  {status_counts(record)}{_ENGINES.get(details.get('engine'), '')}",
        *(f"  {count:,} series noted: {kind}" for kind, count in record["note_counts"].items()),
        f"  The forecast aims at the {settings['aim']}.",
    ]
    if details["intermittent"] and settings["aim"] == "median":
        lines[-1] += (
            f" {details['intermittent']:,} series are intermittent, and their median is often 0: "
            "for stock or totals, pass --aim mean."
        )
    lines += [f"  {text}" for text in (*stock_lines(record), *level_lines(record))]
    if scenario := scenario_of(record):
        lines.append(
            f"  This is the what-if {scenario!r}: it is not the current run, and is not scored."
        )
    lines += [f"  Tuned: {text}" for text in _tuned(record)]
    if record["command"] == "backtest":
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
        lines += [f"Forecasts are in {store.place('forecasts')}"] * (record["status"] == "finished")
    for table, what in (
        ("aggregate_forecasts", "Totals"),
        ("lead_time_forecasts", "Sums over the lead time"),
        ("summed_forecasts", "Sums over calendar periods"),
        ("explanations", "The forecasts' components"),
        ("anomalies", "Unusual past values"),
    ):
        lines += [f"{what} are in {store.place(table)}"] * (table in details["tables"])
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
        for name, options in record["details"].get("tuned", {}).items()
    ]


def _leaderboard(record: Record) -> list[str]:
    return [*scope_lines(record), "", *aligned(leaderboard_rows(record))]


def _comparison(record: Record) -> list[str]:
    found = record["details"]["comparison"]
    return [friedman_verdict(found), *aligned(comparison_rows(found)), ""] if found else []
