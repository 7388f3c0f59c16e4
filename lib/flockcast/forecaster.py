"""The Python entry point."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from os import PathLike
from typing import Any, Literal, Never, TypeAlias

from flockcast.commands.backtest import backtest
from flockcast.commands.forecast import forecast
from flockcast.commands.predict import predict
from flockcast.commands.score import score
from flockcast.config.loading import UserOptions
from flockcast.config.settings import Settings
from flockcast.core.spec import as_list
from flockcast.errors import InputError
from flockcast.report.mlflow import log_run
from flockcast.run import Run, TemporaryFolder
from flockcast.runs.job import Job, Request
from flockcast.runs.record import find_record
from flockcast.storage.sources import Data

Place: TypeAlias = str | PathLike[str]
Names: TypeAlias = str | Sequence[str]
Numbers: TypeAlias = float | Sequence[float]
Cutoffs: TypeAlias = str | int | date | Sequence[str | int | date]


class Forecaster:
    """Forecasts many series at once, on the active SparkSession, an embedded one, or in this process.

    The keywords are the keys of docs/configuration.md, and None leaves one at its default.
    docs/python.md has examples.

    Args:
        horizon: Periods to forecast. Required to train, here or in `config`.
        config: A YAML file, or a mapping of the same shape.
        set: Single overrides by dotted key, such as `{"members.mlp.steps": 500}`.
        future: The future values of `known_col`, in any form that the data may have.
        run_id: Names the run. The same id resumes or replaces that run.
        members: By name, each a model's name, a mapping of options, a function, a statsforecast model,
            an sktime forecaster or a scikit-learn regressor.

    Raises:
        InputError: An option is unknown or invalid.
    """

    def __init__(
        self,
        horizon: int | None = None,
        *,
        config: Place | Mapping[str, Any] | None = None,
        set: Mapping[str, Any] | None = None,
        future: Data | None = None,
        run_id: str | None = None,
        id_col: Names | None = None,
        time_col: Names | None = None,
        target_col: str | None = None,
        hour_col: str | None = None,
        known_col: Names | None = None,
        past_col: Names | None = None,
        static_col: Names | None = None,
        group_col: str | None = None,
        in_stock_col: str | None = None,
        value_col: str | None = None,
        layout: Literal["long", "time-columns", "series-columns"] | None = None,
        freq: str | int | None = None,
        duplicates: Literal["error", "sum", "mean", "last"] | None = None,
        fill: Literal["missing", "zero"] | None = None,
        partial_period: Literal["repair", "keep"] | None = None,
        origin: Literal["series", "panel"] | None = None,
        timezone: str | None = None,
        date_order: Literal["dmy", "mdy", "ymd"] | None = None,
        decimal: Literal["point", "comma"] | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        holidays: str | None = None,
        season: Numbers | None = None,
        ignore: Names | None = None,
        successors: Data | None = None,
        aim: Literal["median", "mean"] | None = None,
        level: Numbers | None = None,
        quantile: Numbers | None = None,
        lead_time: int | Sequence[int] | None = None,
        sum_by: Names | None = None,
        aggregate: Names | None = None,
        reconcile: Literal["auto", "bottom-up", "wls"] | None = None,
        floor: float | None = None,
        cap: float | None = None,
        explain: bool | None = None,
        preset: str | None = None,
        members: Mapping[str, Any] | None = None,
        combiner: str | Mapping[str, Any] | None = None,
        adjust: Mapping[str, Any] | None = None,
        bagging: Mapping[str, Any] | None = None,
        validation: Mapping[str, Any] | None = None,
        kinds: bool | None = None,
        training_series: int | None = None,
        tuned_from: str | None = None,
        seed: int | None = None,
        windows: int | None = None,
        window_step: int | None = None,
        cutoff: Cutoffs | None = None,
        refit: int | None = None,
        scenario: str | None = None,
        max_fallback: float | None = None,
        mlflow: str | None = None,
        engine: Literal["auto", "spark", "local"] | None = None,
        spark: Mapping[str, Any] | None = None,
        **unknown: Never,
    ) -> None:
        options = {key: value for key, value in locals().items() if key in Settings.model_fields}
        is_table = not isinstance(successors, str | PathLike)
        self._successors = options.pop("successors") if is_table else None
        self._user_options = UserOptions.of(options | unknown, config, set)
        self._user_options.settings({"horizon": 1})  # Mistakes show now, not at the first run.
        self._future, self._run_id = future, run_id

    def forecast(
        self,
        data: Data,
        output: Place | None = None,
        *,
        future: Data | None = None,
        run_id: str | None = None,
    ) -> Run:
        """Forecast every series of `data`, and add the run to the Delta tables in `output`.

        Args:
            data: A Spark or pandas DataFrame, a path, or the name of a catalog table.
            output: A folder, a URI or `catalog.schema`. By default a folder that lasts as long as the `Run`.
        """
        return self._run(
            partial(forecast, settings=self._user_options.settings()), data, output, future, run_id
        )

    def backtest(
        self,
        data: Data,
        output: Place | None = None,
        *,
        windows: int | None = None,
        cutoff: Cutoffs | None = None,
        refit: int | None = None,
        run_id: str | None = None,
    ) -> Run:
        """Forecast from the latest `windows` or from each `cutoff`, and score the members and the ensemble."""
        chosen = UserOptions.of({"windows": windows, "cutoff": cutoff, "refit": refit}).given
        settings = replace(self._user_options, given=self._user_options.given | chosen).settings()
        return self._run(partial(backtest, settings=settings), data, output, None, run_id)

    def predict(
        self,
        data: Data,
        output: Place | None = None,
        *,
        model_run: str | Run | None = None,
        model_output: Place | None = None,
        future: Data | None = None,
        run_id: str | None = None,
    ) -> Run:
        """Forecast with the models of `model_run`, by default the latest in `model_output` or else `output`.

        That run's settings apply, except for the input options, the levels and a shorter horizon given here.
        """
        name = model_run.run_id if isinstance(model_run, Run) else model_run
        source = model_run._output if isinstance(model_run, Run) else model_output
        if source is None and output is None:
            raise InputError(
                "predict needs trained models. Pass a Run as model_run, or the output that holds them."
            )
        command = partial(
            predict, user_options=self._user_options, model_run=name, model_output=source
        )
        return self._run(command, data, output, future, run_id)

    def score(self, data: Data, output: Place, *, runs: Sequence[str] = ()) -> Run:
        """Score the forecasts of `runs`, by default all in `output`, against the values in `data`."""
        return _finish(score(Request(data, output), self._user_options, as_list(runs)))

    def _run(
        self,
        command: Callable[[Request], Job],
        data: Data,
        output: Place | None,
        future: Data | None,
        run_id: str | None,
    ) -> Run:
        future = self._future if future is None else future
        request = partial(
            Request,
            data,
            future=future,
            run_id=self._run_id if run_id is None else run_id,
            successors=self._successors,
        )
        if output is not None:
            return _finish(command(request(output)))
        folder = TemporaryFolder()
        try:
            run = _finish(command(request(f"file:{folder.name}")))
        except InputError as error:
            if folder.name not in str(error):
                raise
            raise InputError(
                "Without an output the tables go to a temporary folder, which Spark cannot use here. "
                "Pass an output on shared storage, or catalog.schema."
            ) from error
        run._folder = folder
        return run


def _finish(job: Job) -> Run:
    run = Run(job.request.output, job.run_id)
    run._settings = job.settings  # For the Spark that its tables may start.
    if job.settings.mlflow and job.command != "score":
        log_run(job.settings.mlflow, job.store, find_record(job.store, job.run_id), run.report())
    return run
