"""The commands that read or make series."""

from typing import Any

import click

import flockcast
from flockcast.cli.options import (
    GroupedCommand,
    fallback_option,
    input_options,
    keywords,
    model_options,
    run_options,
)


@click.command(cls=GroupedCommand)
@input_options
@model_options
@run_options
@fallback_option
def forecast(input: str, output: str, **options: Any) -> None:
    """Forecast every series, and write the results as Delta tables.

    \b
    Examples:
      flockcast forecast --input sales.parquet --output out --horizon 18
      flockcast forecast --input orders.csv --output out --horizon 6 --id-col Region \\
        --time-col "Order Date" --target-col Sales --freq MS --duplicates sum --fill zero
    """
    click.echo(flockcast.Forecaster(**keywords(options)).forecast(input, output).summary())


@click.command(cls=GroupedCommand)
@input_options
@model_options
@click.option("--windows", metavar="N", help="The number of cutoffs. [3]")
@click.option("--window-step", metavar="N", help="Periods between cutoffs. [the horizon]")
@click.option(
    "--cutoff",
    metavar="TIME",
    multiple=True,
    help="The last period that a window sees; repeatable.",
)
@click.option("--refit", metavar="N", help="Train again every N windows, or with 0 once. [1]")
@run_options
def backtest(input: str, output: str, **options: Any) -> None:
    """Forecast from earlier cutoffs, and rank the members against seasonal naive.

    \b
    Example:
      flockcast backtest --input sales.parquet --output out --horizon 18 --windows 3
    """
    click.echo(flockcast.Forecaster(**keywords(options)).backtest(input, output).summary())


@click.command(cls=GroupedCommand)
@input_options
@click.option("--model-run", metavar="NAME", help="The run that trained the models. [the latest]")
@click.option("--model-output", metavar="PLACE", help="Copy the models from this output.")
@run_options
@fallback_option
@model_options
def predict(
    input: str, output: str, model_run: str | None, model_output: str | None, **options: Any
) -> None:
    """Forecast newer data with a stored run's models.

    The input is read with that run's options, unless others are given. Options that shaped the
    models, such as --known-col and --aggregate, may be repeated but not changed. --horizon may be
    shorter.

    \b
    Example:
      flockcast predict --input newer.parquet --output out --model-run RUN_ID
    """
    click.echo(
        flockcast.Forecaster(**keywords(options))
        .predict(input, output, model_run=model_run, model_output=model_output)
        .summary()
    )


@click.command(cls=GroupedCommand)
@input_options
@click.option(
    "--run-id",
    metavar="NAME",
    multiple=True,
    help="A run to score; repeatable. [those not yet scored]",
)
def score(input: str, output: str, run_id: tuple[str, ...], **options: Any) -> None:
    """Score earlier forecasts against the values that have arrived since.

    The input is read with the latest run's options, unless others are given.

    \b
    Example:
      flockcast score --input sales.parquet --output out
    """
    click.echo(
        flockcast.Forecaster(**keywords(options)).score(input, output, runs=run_id).summary()
    )


@click.command()
@click.option(
    "--process",
    metavar="NAME",
    required=True,
    multiple=True,
    help="ar3, sar, logistic, setar, mackey-glass or fourier; repeatable.",
)
@click.option("--series", metavar="N", required=True, help="The number of series.")
@click.option("--length", metavar="N", required=True, help="Periods per series.")
@click.option("--mix", metavar="KIND", help="homogeneous, heterogeneous or mixed. [homogeneous]")
@click.option("--groups", metavar="N", help="Sets of parameters among mixed series. [4]")
@click.option("--seed", metavar="N", help="The seed of all randomness. [0]")
@click.option("--to", metavar="PLACE", required=True, help="A new Parquet folder.")
def simulate(to: str, **options: Any) -> None:
    """Generate series from a known process.

    \b
    Example:
      flockcast simulate --process setar --series 1000 --length 240 --to simulated.parquet
    """
    from flockcast.commands.simulate import simulate

    made = simulate(to, keywords(options))
    click.echo(f"Wrote {made.series:,} series of {made.length:,} periods to {to}")


COMMANDS = [forecast, backtest, predict, score, simulate]
