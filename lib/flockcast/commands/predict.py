"""Apply a stored run to newer data. Only the local members are fitted again."""

from os import PathLike

from flockcast.calendars.grids import EvenGrid
from flockcast.commands.forecast import forecast_all, prepared_panel, write_forecasts
from flockcast.config.loading import UserOptions
from flockcast.config.settings import Settings
from flockcast.ensemble import serialisation
from flockcast.ensemble.definition import Ensemble
from flockcast.ensemble.global_models import GlobalModels
from flockcast.errors import InputError
from flockcast.history.effects.calendar_terms import todays_holidays
from flockcast.input.covariates import Covariates
from flockcast.runs.input import FromStoredRun, Input
from flockcast.runs.job import Job, Request, start_job
from flockcast.runs.record import NO_SCORES, Record, find_record, visible_records
from flockcast.runs.stored import open_store, small_table
from flockcast.storage.store import Store

_FIXED = (
    "aggregate",
    "aim",
    "known_col",
    "past_col",
    "static_col",
    "in_stock_col",
    "group_col",
    "holidays",
    "season",
    "seed",
    "preset",
    *Ensemble.model_fields,
)


def predict(
    request: Request,
    user_options: UserOptions,
    model_run: str | None,
    model_output: str | PathLike[str] | None = None,
) -> Job:
    """Models from another output are copied into this run."""
    store = open_store(model_output or request.output, user_options.settings({"horizon": 1}))
    record = _training_run(store, model_run)
    name, horizon = record.run_id, record.trained_horizon or record.settings.horizon
    covariates = Covariates.model_validate(record.covariates)
    inherited = FromStoredRun(
        f"{name} {record.finished_at}",
        covariates,
        seasons=tuple(record.seasons),
        links=record.links,
        horizon=horizon,
    )
    with start_job("predict", request, _settings(user_options, record, horizon), inherited) as job:
        is_elsewhere = store.place("runs") != job.store.place("runs")
        if job.run_id == name and not is_elsewhere:
            raise InputError(
                f"--run-id {name} would replace the run that holds the models. Choose another."
            )
        _check_frequency(job.input, record)
        tables = {
            table: small_table(store, record, table).drop_columns("run_id")
            for table in ("models", "artifacts")
        }
        fitted = serialisation.restore(
            tables["models"], tables["artifacts"], job.input.task, job.settings.members
        )
        for stored in (fitted.global_models, *fitted.kinds.models.values()):
            _find_holidays(stored, job.input)
        if (
            job.settings.lead_time or job.settings.sum_by
        ) and "sums" not in fitted.validation.calibrations[0].intervals:
            raise InputError(
                f"Run {name!r} has not measured the errors of sums, which --lead-time and --sum-by need. "
                "Train again with `flockcast forecast`."
            )
        job.input.remarks.extend(
            f"member {member!r} could not be stored safely, and was trained again"
            for member in fitted.untrained
        )
        with job.progress.stage("pack"):
            panel = prepared_panel(job)
        with job.progress.stage("forecast"):
            fitted = fitted.with_unstored(panel).with_effects(panel)
            results = forecast_all(job, panel, fitted, job.input.end).as_asked(job.workspace)
        copied = tables if is_elsewhere else {}
        links = job.links.links if is_elsewhere or not job.links.is_inherited else []
        write_forecasts(job, results, copied, model_run=name, trained_horizon=horizon, links=links)
    return job


def _find_holidays(stored: GlobalModels, input: Input) -> None:
    for parameters in (stored.effects, *(one.parameters for one in stored.models.values())):
        renamed, remarks = todays_holidays(parameters, input.task)
        parameters.update(renamed)
        input.remarks.extend(one for one in remarks if one not in input.remarks)


def _training_run(store: Store, run_id: str | None) -> Record:
    """Return the run that holds the models: the named one, the one that it used, or one that copied them."""
    records = visible_records(store, NO_SCORES)
    if run_id is not None and all(record.run_id != run_id for record in records):
        copies = [
            one.run_id for one in records if one.model_run == run_id and "models" in one.tables
        ]
        run_id = copies[-1] if copies else run_id
    record = find_record(store, run_id, "models")
    if record.model_run and "models" not in record.tables:
        record = find_record(store, record.model_run)
    if "models" not in record.tables:
        raise InputError(
            f"Run {record.run_id!r} stored no models. Pass a finished `forecast` run as --model-run."
        )
    return record


def _settings(user_options: UserOptions, record: Record, horizon: int) -> Settings:
    """The input is read as it was then, unless the user says otherwise."""
    base = record.configuration | {
        "max_fallback": None,
        "mlflow": None,
        "successors": None,
        "scenario": None,
    }
    calendar = record.calendar
    if calendar.clock.kind == "integer" and isinstance(calendar.grid, EvenGrid):
        base["freq"] = str(calendar.grid.step)  # Steps stay steps, whatever they look like now.
    settings, trained = user_options.settings(base), UserOptions({}, {}).settings(base)
    if settings.horizon > horizon:
        raise InputError(
            f"Run {record.run_id!r} was trained for a `horizon` of {horizon}, which is less than {settings.horizon}. "
            "Lower --horizon, or train again with `flockcast forecast`."
        )
    stored, trained = trained.members, trained.with_objects(settings.members)
    # Only the members that were not stored need to be passed again.
    supplied = {
        name: member for name, member in trained.members.items() if member is not stored[name]
    }
    members = (
        (stored if supplied and "members" in user_options.given else {})
        | settings.members
        | supplied
    )
    settings = settings.model_copy(update={"members": members})
    for key in _FIXED:
        if getattr(settings, key) != getattr(trained, key):
            raise InputError(
                f"`{key}` differs from that of run {record.run_id!r}, whose models "
                "depend on it. Leave it out, or train again with `flockcast forecast`."
            )
    return settings


def _check_frequency(input: Input, record: Record) -> None:
    calendar, trained = input.packer.calendar, record.frequency
    found = calendar.frequency
    # An inherited --freq would hide the difference, by filling gaps or by merging rows.
    merged_both_times = calendar.aggregates and record.calendar.aggregates
    if found == trained and not merged_both_times and input.spacing not in (None, record.spacing):
        found = input.spacing or found
    if found != trained:
        raise InputError(
            f"The input's frequency is {found}, but run {record.run_id!r} was trained on data that is {trained}. "
            "Train on this data with `flockcast forecast`, or choose another --model-run."
        )
