"""A run's results as tables of text, for the summary and the report alike."""

from typing import Any

from flockcast.ensemble.forecast import level_name
from flockcast.runs.record import Record
from flockcast.runs.stored import small_table
from flockcast.storage.store import Store
from flockcast.tables.metrics import ALPHA

Rows = list[list[str]]
_TITLES = {
    "smape": "sMAPE",
    "smape_zero_safe": "zero-safe",
    "mase": "MASE",
    "mape": "MAPE",
    "nrmse": "nRMSE",
    "nmae": "nMAE",
    "wape": "WAPE",
    "bias": "bias",
}


def _number(value: float | None, form: str = ".2f", unit: str = "") -> str:
    return "-" if value is None else f"{value:{form}}{unit}"


def status_counts(record: Record) -> str:
    counts = record.statuses.items()
    return ", ".join(f"{count:,} {status}" for status, count in counts if count or status != "new")


def season_lengths(record: Record) -> str:
    return " and ".join(f"{season:g}" for season in record.seasons)


def member_rows(store: Store, record: Record) -> Rows:
    """Absolute errors favour the median, so forecasts of the mean are ranked by squared ones."""
    weights = small_table(store, record, "weights").to_pylist()
    validation = record.validation or {}
    if record.settings.aim == "mean" and validation.get("relative_squared_error") is not None:
        title, column, form, unit = (
            "squared error / seasonal naive",
            "relative_squared_error",
            ".3f",
            "",
        )
        own = {"(ensemble)": validation[column], "(seasonal naive)": 1.0}
    else:
        title, column, form, unit = "validation error", "validation_error", ".2f", "%"
        own = {
            "(ensemble)": validation.get("ensemble"),
            "(seasonal naive)": validation.get("seasonal_naive"),
        }
    rows = [(row[column], row["member"], f"{row['weight']:.3f}") for row in weights]
    rows += [(error, name, "") for name, error in own.items() if validation]
    rows.sort(key=lambda row: (row[0] is None, row[0]))
    return [
        ["member", "weight", title],
        *([name, weight, _number(error, form, unit)] for error, name, weight in rows),
    ]


def leaderboard_rows(record: Record) -> Rows:
    """Each cell is the mean and the median over series and windows."""
    board = record.leaderboard
    squared = ["squared / naive"] * any("relative_squared_error" in entry for entry in board)
    rows = [
        ["run" if record.command == "score" else "member", "series", *squared, *_TITLES.values()]
    ]
    for entry in board:
        cells = [
            " / ".join(
                _number(
                    entry[metric][kind], ".3f" if metric in ("mase", "nrmse", "nmae") else ".2f"
                )
                for kind in ("mean", "median")
            )
            for metric in _TITLES
        ]
        relative = [_number(entry["relative_squared_error"], ".3f") for _ in squared]
        rows.append([entry["name"], f"{entry['series']:,}", *relative, *cells])
    return rows


def scope_lines(record: Record) -> list[str]:
    """Say what a leaderboard covers, what it leaves out, and how the intervals did."""
    lines = []
    for window in record.windows:
        lines.append(
            f"Cutoff {window['cutoff']}: {window['scored']:,} series scored, {window['no_history']:,} "
            f"without history and {window['no_actual']:,} without later values left out."
        )
    if odd := record.odd_runs:
        lines.append(
            f"Skipped, since their past values differ from this input's: {', '.join(odd)}."
        )
    unstocked = record.unstocked + sum(window.get("unstocked", 0) for window in record.windows)
    if record.settings.in_stock_col:
        lines.append(
            f"Only periods with full stock are scored: {unstocked:,} values were left out."
        )
    for entry in record.leaderboard:
        if record.command == "score" or entry["name"] == "ensemble":
            undefined = [
                f"{title} {entry[metric]['undefined']:,}"
                for metric, title in _TITLES.items()
                if entry[metric]["undefined"]
            ]
            lines += [f"{entry['name']}: undefined and left out: {', '.join(undefined)}."] * bool(
                undefined
            )
            for level in (
                name.removeprefix("coverage_") for name in entry if name.startswith("coverage_")
            ):
                coverage = entry[f"coverage_{level}"]["mean"]
                score = entry[f"interval_score_{level}"]["mean"]
                if coverage is not None:
                    lines.append(
                        f"{entry['name']}: the {level.replace('_', '.')}% interval covers "
                        f"{coverage:.1f}%, with a scaled interval score of {_number(score)}."
                    )
    return [*lines, "Errors are mean / median over series."]


def friedman_verdict(comparison: dict[str, Any]) -> str:
    verdict = "differ" if comparison["friedman"] < ALPHA else "do not differ beyond chance"
    metric = _TITLES[comparison.get("metric", "smape")]
    return (
        f"On {comparison['series']:,} series the methods' {metric} ranks {verdict} (Friedman, p "
        f"= {comparison['friedman']:.2g})."
    )


def comparison_rows(comparison: dict[str, Any]) -> Rows:
    header = [
        "member",
        "mean rank",
        "win/loss/tie v. ensemble",
        "Wilcoxon-Holm p v. ensemble",
        "Hochberg p v. best",
    ]
    return [header] + [
        [
            one["member"],
            f"{one['rank']:.2f}",
            f"{one['wins']}/{one['losses']}/{one['ties']}",
            _number(one["holm"], ".2g"),
            _number(one["hochberg"], ".2g"),
        ]
        for one in comparison["methods"]
    ]


def read_lines(record: Record) -> list[str]:
    """Say what was read, in figures that a planner can hold against the source, and how."""
    settings = record.settings
    if not (read := record.read):
        return list(record.remarks)
    unit = "rows" if settings.layout == "long" else "cells"
    total = f"{read['total']:,.2f}".removesuffix(".00")
    return [
        f"{read['rows']:,} {unit} ({read['without_value']:,} without a value), and "
        f"{read['left_out']:,} rows left out",
        f"periods {read['first']} to {read['last']}; {settings.target_col} totals {total}",
        *record.remarks,
    ]


def stock_lines(record: Record) -> list[str]:
    lines = []
    if stock := record.stock:
        lines.append(
            f"It is of demand with full stock. {stock['empty']:,} periods had no stock, and "
            f"{stock['partly']:,} had it for part of the time."
        )
        lines += [
            f"{stock['sold_anyway']:,} periods marked as out of stock have sales. They are kept as sold."
        ] * bool(stock["sold_anyway"])
    if links := record.succeeded:
        lines.append(f"--successors links {links:,} pairs of series.")
    return lines


def level_lines(record: Record) -> list[str]:
    if not (levels := record.levels):
        return []
    how = {"wls": "weighted least squares", "bottom-up": "summing the series"}[record.reconciled]
    counts = ", ".join(f"{level['name']} ({level['nodes']:,})" for level in levels)
    lines = [f"The levels add up, by {how}: {counts}."]
    if (share := record.launched_share) >= 0.001:
        lines.append(
            f"Series launched within the last horizon have lately made about {share:.1%} of sales. Totals leave "
            "later launches out of their forecast, and allow for them in their upper bounds."
        )
    if count := record.unscored_totals:
        lines.append(
            f"{count:,} values of totals were not scored: series with over 5% of their volume have no value in that "
            "period. If no row means no sales, pass --fill zero."
        )
    return lines


def pooled_rows(record: Record) -> Rows:
    """A backtest's error by step, event and level, each interval's coverage and each quantile's service level."""
    if not (scores := record.pooled):
        return []
    settings = record.settings
    levels, quantiles = ([*map(level_name, asked)] for asked in (settings.level, settings.quantile))
    header = [
        "forecasts of",
        *(f"{one} by value" if settings.value_col else one for one in ("WAPE", "bias")),
        *(f"within {one:g}%" for one in settings.level),
        *(f"service {100 * one:g}%" for one in settings.quantile),
    ]
    rows = []
    for row in scores:
        shares = [row[f"upto_hi_{one}"] - row[f"below_lo_{one}"] for one in levels]
        shares += [row[f"upto_q_{one}"] for one in quantiles]
        rows.append(
            [
                row["name"],
                *(_number(one, ".1f", "%") for one in (row["wape"], row["bias"], *shares)),
            ]
        )
    return [header, *rows]


def promised_and_achieved(record: Record) -> dict[str, list[tuple[float, float]]]:
    """Return, by kind of forecast, each bound's share and the percentage of values that were at or below it.

    A value that equals a lower bound counts as inside its band.
    """
    outputs = record.outputs
    return {
        row["name"]: sorted(
            (100 * share, row[f"{'below' if name.startswith('lo_') else 'upto'}_{name}"])
            for name, share in zip(outputs.names, outputs.shares, strict=True)
        )
        for row in record.pooled
        if not row["name"].startswith(
            ("step", "ordinary", "closed", "A items", "B items", "C items")
        )
    }
