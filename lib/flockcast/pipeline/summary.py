"""The few lines that end a run."""

from flockcast.kernels.calendars.calendar import Calendar
from flockcast.pipeline.record import Record
from flockcast.storage.store import Store


def aligned(rows: list[list[str]]) -> list[str]:
    """Return a plain table: the first column to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(["", row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def summarise(store: Store, record: Record) -> str:
    details, settings = record["details"], record["configuration"]
    clock = Calendar.model_validate(details["calendar"]).clock
    seasons = " and ".join(f"{season:g}" for season in details["seasons"])
    lines = [
        f"Run {record['run_id']}: {record['series']:,} series, {record['frequency']}"
        + (f" in {clock.zone}" if clock.kind == "zoned" else "")
        + f", {f'season {seasons}' if seasons else 'no season'}, horizon {settings['horizon']}",
        *(f"  Read: {remark}" for remark in details["remarks"]),
        "  " + ", ".join(f"{record[f'series_{s}']:,} {s}" for s in ("ok", "fallback", "skipped")),
        *(f"  {count:,} series noted: {kind}" for kind, count in record["note_counts"].items()),
        f"  The forecast aims at the {settings['aim']}.",
    ]
    if details["intermittent"] and settings["aim"] == "median":
        lines[-1] += (
            f" {details['intermittent']:,} series are intermittent, and their median is often 0: "
            "for stock or totals, pass --aim mean."
        )
    lines += ["", *_members(store, record), "", f"Forecasts are in {store.place('forecasts')}"]
    return "\n".join([*lines, f"Each series' status and notes are in {store.place('series')}"])


def _members(store: Store, record: Record) -> list[str]:
    def percent(error: float | None) -> str:
        return "-" if error is None else f"{error:.2f}%"

    rows = [["member", "weight", "validation error"]]
    for row in store.read_small("weights", record["run_id"]).to_pylist():
        rows.append([row["member"], f"{row['weight']:.3f}", percent(row["validation_error"])])
    if validation := record["details"]["validation"]:
        rows.append(["(ensemble)", "", percent(validation["ensemble"])])
        rows.append(["(seasonal naive)", "", percent(validation["seasonal_naive"])])
    return aligned(rows)
