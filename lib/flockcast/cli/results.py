"""The commands that work on stored runs."""

import click

import flockcast
from flockcast.cli.options import chosen_run_options, output_option


@click.command()
@output_option
@click.option("--table", default="forecasts", metavar="NAME", help="Such as series. [forecasts]")
@click.option("--to", required=True, metavar="FILE", help="A .csv, .parquet or .xlsx file.")
@click.option(
    "--layout", default="long", metavar="KIND", help="Or time-columns: a column per period. [long]"
)
@chosen_run_options
def export(
    output: str, table: str, to: str, layout: str, run_id: str | None, current: bool
) -> None:
    """Write a run's table as one file.

    \b
    Example:
      flockcast export --output out --table forecasts --to forecasts.csv
    """
    from flockcast.commands.export import find_exported_run

    _check_choice(run_id, current)
    name, warning = find_exported_run(output, run_id, table, to, current)
    click.echo(flockcast.Run(output, name).export(table, to, layout=layout))
    if warning:
        click.echo(f"Warning: {warning}", err=True)


def _check_choice(run_id: str | None, current: bool) -> None:
    if run_id is not None and current:
        raise click.UsageError("--run-id and --current each choose a run. Give one of them.")


@click.command()
@output_option
@click.option(
    "--changes",
    required=True,
    metavar="DATA",
    help="A table of changes, in any form that --input takes.",
)
@click.option("--from-run", metavar="NAME", help="The run to change. [the current one]")
@click.option("--run-id", metavar="NAME", help="Names the new run. [generated]")
def override(output: str, changes: str, from_run: str | None, run_id: str | None) -> None:
    """Write a new run with a planner's changes.

    A row of --changes names series by any id or --aggregate columns, and periods by `from` and `to`.
    It has a number under `set`, `add` or `percent`, and a `reason`.

    \b
    Example:
      flockcast override --output out --changes changes.xlsx
    """
    run = flockcast.Run.current(output) if from_run is None else flockcast.Run(output, from_run)
    click.echo(run.override(changes, run_id=run_id).summary())


@click.command()
@output_option
@click.option("--to", required=True, metavar="FILE", help="The HTML file.")
@click.option(
    "--series",
    multiple=True,
    metavar="ID",
    help="Add a series; repeatable. Join several id values by commas.",
)
@click.option("--against", metavar="NAME", help="A run to compare with, by level and by component.")
@chosen_run_options
def report(
    output: str,
    to: str,
    series: tuple[str, ...],
    against: str | None,
    run_id: str | None,
    current: bool,
) -> None:
    """Write a self-contained page about a run.

    \b
    Example:
      flockcast report --output out --to report.html
    """
    _check_choice(run_id, current)
    run = flockcast.Run.current(output) if current else flockcast.Run(output, run_id)
    run.report(to, series=list(series), against=against)
    click.echo(f"Wrote the report of run {run.run_id} to {to}")


@click.command()
@output_option
@click.option(
    "--keep",
    type=click.IntRange(1),
    metavar="N",
    help="Keep the last N finished runs of each command.",
)
@click.option(
    "--older-than",
    type=click.FloatRange(0, 36_500),
    metavar="DAYS",
    help="Remove only runs older than this.",
)
@click.option("--run-id", metavar="NAME", help="Remove this run alone, even the current one.")
@click.option("--dry-run", is_flag=True, help="List the runs, and remove nothing.")
def prune(
    output: str, keep: int | None, older_than: float | None, run_id: str | None, dry_run: bool
) -> None:
    """Remove old runs. The latest of each command stays, and so do models and scores in use.

    \b
    Example:
      flockcast prune --output out --keep 30
    """
    from flockcast.commands.prune import prune, prune_one
    from flockcast.runs.stored import open_output

    if (keep is None and older_than is None) == (run_id is None):
        raise click.UsageError(
            "Say which runs to remove: with --keep or --older-than, or else with --run-id."
        )
    if run_id is None:
        removed = prune(open_output(output), keep or 1, older_than or 0, dry_run)
    else:
        removed = prune_one(open_output(output), run_id, dry_run)
    lines = [f"{'Would remove' if dry_run else 'Removed'} {one}" for one in removed]
    click.echo("\n".join(lines) or "There is no run to remove.")


COMMANDS = [override, export, report, prune]
