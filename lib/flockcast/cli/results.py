"""The commands that work on stored runs."""

import click

import flockcast
from flockcast.cli.options import chosen_run_option, output_option


@click.command()
@output_option
@click.option("--table", default="forecasts", metavar="NAME", help="Such as series. [forecasts]")
@click.option("--to", required=True, metavar="FILE", help="A .csv, .parquet or .xlsx file.")
@chosen_run_option
def export(output: str, table: str, to: str, run_id: str | None) -> None:
    """Write a run's table as one file.

    \b
    Example:
      flockcast export --output out --table forecasts --to forecasts.csv
    """
    from flockcast.commands.export import find_exported_run

    run = flockcast.Run(output, find_exported_run(output, run_id, table, to))
    click.echo(run.export(table, to))


@click.command()
@output_option
@click.option("--to", required=True, metavar="FILE", help="The HTML file.")
@click.option(
    "--series",
    multiple=True,
    metavar="ID",
    help="Add a series; repeatable. Join several id values by commas.",
)
@chosen_run_option
def report(output: str, to: str, series: tuple[str, ...], run_id: str | None) -> None:
    """Write a self-contained page about a run.

    \b
    Example:
      flockcast report --output out --to report.html
    """
    run = flockcast.Run(output, run_id)
    run.report(to, series=list(series))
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
@click.option("--dry-run", is_flag=True, help="List the runs, and remove nothing.")
def prune(output: str, keep: int | None, older_than: float | None, dry_run: bool) -> None:
    """Remove old runs. The latest of each command stays, and so do models in use.

    \b
    Example:
      flockcast prune --output out --keep 30
    """
    from flockcast.commands.prune import prune
    from flockcast.job.stored_runs import open_output

    if keep is None and older_than is None:
        raise click.UsageError("Say which runs to remove, with --keep or --older-than.")
    removed = prune(open_output(output), keep or 1, older_than or 0, dry_run)
    lines = [f"{'Would remove' if dry_run else 'Removed'} {one}" for one in removed]
    click.echo("\n".join(lines) or "There is no run to remove.")


COMMANDS = [export, report, prune]
