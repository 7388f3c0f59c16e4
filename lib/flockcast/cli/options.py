"""Options that several commands share, and how help groups them. Their defaults live in the settings, not here."""

from collections.abc import Callable
from typing import Any

import click

Command = Callable[..., Any]


def _together(*options: Callable[[Command], Command]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


def _option(name: str, metavar: str, help: str, **more: Any) -> Callable[[Command], Command]:
    return click.option(name, metavar=metavar, help=help, **more)


output_option = _option(
    "--output", "PLACE", "A folder, URI or catalog.schema for the tables.", required=True
)

input_options = _together(
    _option(
        "--input",
        "DATA",
        "A CSV, XLSX, TSF or Parquet file, a folder, a Delta path or a table.",
        required=True,
    ),
    output_option,
    _option("--id-col", "NAME", "Identifies a series; repeatable. [unique_id]", multiple=True),
    _option(
        "--time-col",
        "NAME",
        "Dates, times or steps; repeatable, as for year and week. [ds]",
        multiple=True,
    ),
    _option("--hour-col", "NAME", "The time of day, if it has a column of its own."),
    _option("--target-col", "NAME", "The values to forecast. [y]"),
    _option("--in-stock-col", "NAME", "The share of each period in stock: forecast demand."),
    _option("--value-col", "NAME", "The worth of a unit: errors and lists go by value."),
    _option("--layout", "KIND", "long, time-columns or series-columns. [long]"),
    _option("--freq", "FREQ", "Such as h, D, B, W, MS or QS. [inferred]"),
    _option("--duplicates", "RULE", "Several rows in a period: error, sum, mean or last. [error]"),
    _option("--fill", "RULE", "An absent period is: missing or zero. [missing]"),
    _option(
        "--partial-period", "RULE", "A summed period that is cut short: repair or keep. [repair]"
    ),
    _option("--origin", "FROM", "Forecast from the end of each series, or of the panel. [series]"),
    _option("--timezone", "ZONE", "The zone of the timestamps, such as Europe/Berlin."),
    _option("--date-order", "ORDER", "dmy, mdy or ymd, where the dates do not show it."),
    _option("--decimal", "MARK", "point or comma, where the numbers do not show it."),
    _option("--encoding", "NAME", "The encoding of a text file. [detected]"),
    _option("--sheet", "NAME", "The sheet of a workbook. [the one with the columns]"),
)

run_options = _together(
    _option("--future", "DATA", "The known columns over the horizon, and new series."),
    _option("--successors", "DATA", "Links new items to those that they replace."),
    _option("--level", "PERCENT", "An interval level; repeatable. [80, 95]", multiple=True),
    _option("--quantile", "SHARE", "A service level, such as 0.97; repeatable.", multiple=True),
    _option(
        "--lead-time",
        "N",
        "Also forecast the sum of the next N periods; repeatable.",
        multiple=True,
    ),
    _option(
        "--sum-by", "FREQ", "Also sum by calendar period: W, MS or QS; repeatable.", multiple=True
    ),
    _option("--scenario", "NAME", "Names a what-if, which is never current or scored."),
    _option("--floor", "VALUE", "The least that a forecast or bound may be."),
    _option("--cap", "VALUE", "The most that a forecast or bound may be."),
    _option("--reconcile", "HOW", "How levels add up: auto, bottom-up or wls. [auto]"),
    _option(
        "--ignore", "FROM..TO", "Periods that no model learns from; repeatable.", multiple=True
    ),
    click.option("--explain", is_flag=True, default=None, help="Write each forecast's components."),
    _option("--config", "FILE", "A YAML file of settings."),
    _option("--set", "KEY=VALUE", "Override one setting; repeatable.", multiple=True),
    _option("--run-id", "NAME", "The same id resumes or replaces that run. [generated]"),
    _option("--mlflow", "EXPERIMENT", "Log the settings, the metrics and the report to MLflow."),
)

fallback_option = _option(
    "--max-fallback", "PERCENT", "Fail if more series fall back or are skipped."
)
chosen_run_options = _together(
    _option("--run-id", "NAME", "The run. [the latest finished one]"),
    click.option("--current", is_flag=True, help="The forecast whose input ends latest."),
)

model_options = _together(
    _option("--horizon", "N", "Periods to forecast. Required, here or in --config."),
    _option(
        "--season", "LENGTH", "A seasonal period; repeatable. [from the frequency]", multiple=True
    ),
    _option("--known-col", "NAME", "A covariate known in advance; repeatable.", multiple=True),
    _option("--past-col", "NAME", "A covariate known up to today; repeatable.", multiple=True),
    _option("--static-col", "NAME", "A covariate constant per series; repeatable.", multiple=True),
    _option("--holidays", "COUNTRY", "Public holidays, such as US or DE-BY, or a column of such."),
    _option("--group-col", "NAME", "Domain groups; clusters are formed inside each."),
    _option(
        "--aggregate",
        "LEVEL",
        "Also forecast total, or columns such as state,dept; repeatable.",
        multiple=True,
    ),
    _option(
        "--aim", "AT", "The forecast is the median or, as with --aggregate, the mean. [median]"
    ),
    _option("--preset", "NAME", "A named ensemble, such as fast or pretrained. [default]"),
    _option("--seed", "N", "The seed of all randomness. [0]"),
    _option("--tuned-from", "RUN", "Take tuned options from that run, instead of searching."),
)


def keywords(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that were given, as the Python interface takes them."""
    from flockcast.config.loading import parse_yaml

    given = {name: value for name, value in options.items() if value not in (None, ())}
    overrides = {}
    for pair in given.pop("set", ()):
        key, equals, value = pair.partition("=")
        if not equals:
            raise click.UsageError(f"--set {pair} has no value. Write it as KEY=VALUE.")
        overrides[key.strip()] = parse_yaml(value, f"--set {pair}")
    return given | ({"set": overrides} if overrides else {})


_GROUPS = {
    "Start here": "input output horizon model_run model_output id_col time_col target_col",
    "Windows": "windows window_step cutoff refit",
    "From order lines to series": "freq duplicates fill partial_period origin",
    "What drives sales": (
        "known_col future holidays static_col past_col group_col in_stock_col successors ignore"
    ),
    "What you get": (
        "aim level quantile lead_time sum_by aggregate reconcile floor cap explain value_col"
    ),
    "How a file is written": "layout hour_col timezone date_order decimal encoding sheet",
    "Models": "preset season seed tuned_from config set",
    "The run": "run_id scenario max_fallback mlflow help",
}


class GroupedCommand(click.Command):
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {option.name: option.get_help_record(ctx) for option in self.params}
        if help_option := self.get_help_option(ctx):  # Its name differs between releases of click.
            records["help"] = help_option.get_help_record(ctx)
        for title, names in _GROUPS.items():
            if rows := [row for name in names.split() if (row := records.get(name))]:
                with formatter.section(title):
                    formatter.write_dl(rows)
