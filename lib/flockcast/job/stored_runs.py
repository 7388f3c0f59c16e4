"""What later runs take from earlier ones."""

from os import PathLike
from typing import Any

from flockcast.calendars.stretches import periods_between
from flockcast.config.settings import Settings
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.errors import InputError, first_line
from flockcast.job.engines import engine_at_hand
from flockcast.job.lifecycle import Job
from flockcast.job.output import Output
from flockcast.job.record import find_record
from flockcast.storage.store import Store


def open_output(output: str | PathLike[str], settings: Settings | None = None) -> Output:
    """Open stored runs. Without a session, that starts no Spark."""
    opened = Output.of(engine_at_hand(settings), output)
    try:
        opened.store.describe("runs")
    except OSError as error:
        raise InputError(
            f"The output {opened.home} cannot be read: {first_line(error)}. Check --output and the access rights."
        ) from None
    return opened


def open_store(output: str | PathLike[str], settings: Settings | None = None) -> Store:
    return open_output(output, settings).store


def tuned_members(settings: Settings, fitted: FittedEnsemble) -> dict[str, dict[str, Any]]:
    """Return the options that were searched for, by member, as `Member.with_options` takes them."""
    tuned = {}
    for name, asked in settings.members.items():
        chosen = fitted.ensemble.members[name]
        keys = (
            asked.search_ranges
            if asked.tuning
            else next(iter(asked.model.option_grid(fitted.task)), {})
        )
        # A key with a dot names an option of the grouping, and any other an option of the model.
        values = {
            key: getattr(chosen.grouping if "." in key else chosen.model, key.rpartition(".")[2])
            for key in keys
        }
        if values := {key: value for key, value in values.items() if value is not None}:
            tuned[name] = values
    return tuned


def with_stored_tuning(settings: Settings, output: str | PathLike[str]) -> Settings:
    """Give the members the options that the run of `--tuned-from` chose."""
    if settings.tuned_from is None:
        return settings
    record = find_record(open_store(output, settings), settings.tuned_from)
    tuned = record["details"].get("tuned", {})
    try:
        members = {
            name: member.with_options(tuned[name])
            for name, member in settings.members.items()
            if name in tuned
        }
    except ValueError:
        members = {}
    if not members:
        raise InputError(
            f"Run {settings.tuned_from!r} tuned no member like those of this run. Check --tuned-from."
        )
    return settings.model_copy(update={"members": settings.members | members})


def refuse_later_tuning(job: Job, first_cutoff: int) -> None:
    """A backtest must not take options that were chosen on the periods that it scores."""
    if job.settings.tuned_from is None:
        return
    record, calendar = find_record(job.store, job.settings.tuned_from), job.input.packer.calendar
    last = record["details"].get("read", {}).get("last", "")
    moment = last.removesuffix(f" {calendar.clock.zone}")
    if last and periods_between(f"{moment}..{moment}", calendar)[1] > first_cutoff:
        raise InputError(
            f"Run {record['run_id']!r} read values up to {last}, so its tuning has seen this backtest's windows, "
            f"which begin after {calendar.show(first_cutoff)}. Tune on an input that ends by then, or leave "
            "out --tuned-from."
        )
