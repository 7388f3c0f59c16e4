"""The `flockcast` command. Spark is imported only once a command runs, so help is instant."""

import logging
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

import flockcast
from flockcast.cli import forecasting, results


@click.group(
    commands=[*forecasting.COMMANDS, *results.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(flockcast.__version__, prog_name="flockcast")
def commands() -> None:
    """Batch forecasts for millions of time series on Spark.

    \b
    Examples:
      flockcast forecast --input sales.parquet --output out --horizon 18
      flockcast report --output out --to report.html
      flockcast export --output out --table forecasts --to forecasts.csv
    """


def main(arguments: Sequence[str] | None = None) -> None:
    """Exit with 2 if the input or the options are at fault, and with 1 for anything else.

    On success it returns, because Databricks takes any exit as a failed task.
    """
    # PySpark logs every failed query as JSON, even those that are caught and explained.
    for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
        logging.getLogger(name).addFilter(lambda record: False)
    try:
        commands.main(arguments, prog_name="flockcast", standalone_mode=False)
    except click.UsageError as error:
        _fail(error.format_message(), 2)
    except flockcast.InputError as error:
        _fail(str(error), 2)
    except flockcast.RunError as error:
        _fail(str(error), 1)
    except click.Abort:
        _fail("Interrupted.", 1)


def _fail(message: str, status: int) -> NoReturn:
    click.echo(message if message.startswith("Usage:") else f"Error: {message}", err=True)
    sys.exit(status)
