"""The Python entry point."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any

from flockcast.commands.backtest import backtest
from flockcast.commands.forecast import forecast
from flockcast.commands.predict import predict
from flockcast.commands.score import score
from flockcast.config.loading import UserOptions
from flockcast.core.spec import as_list
from flockcast.report.mlflow import log_run
from flockcast.run import Run
from flockcast.runs.job import Job, Request
from flockcast.runs.record import find_record
from flockcast.storage.sources import Data


class Forecaster:
    """Forecasts many series at once, on the active SparkSession, an embedded one, or in this process.

    Args:
        horizon: Periods to forecast. Required to train, here or in `config`.
        config: A YAML file, or a mapping of the same shape.
        set: Single overrides by dotted key, such as `{"members.mlp.steps": 500}`.
        future: The future values of `known_col`, in any form that the data may have.
        run_id: Names the run. The same id resumes or replaces that run.
        **options: Any key of docs/configuration.md, such as `id_col`, `freq` or `preset`.
            `successors` may be a DataFrame too.

    Raises:
        InputError: An option is unknown or invalid.
    """

    def __init__(
        self,
        horizon: int | None = None,
        *,
        config: str | PathLike[str] | Mapping[str, Any] | None = None,
        set: Mapping[str, Any] | None = None,
        future: Data | None = None,
        run_id: str | None = None,
        **options: Any,
    ) -> None:
        is_table = not isinstance(options.get("successors", ""), str | PathLike)
        self._successors = options.pop("successors") if is_table else None
        self._user_options = UserOptions.of({"horizon": horizon, **options}, config, set)
        self._user_options.settings({"horizon": 1})  # Mistakes show now, not at the first run.
        self._future, self._run_id = future, run_id

    def forecast(
        self,
        data: Data,
        output: str | PathLike[str],
        *,
        future: Data | None = None,
        run_id: str | None = None,
    ) -> Run:
        """Forecast every series of `data`, and add the run to the Delta tables in `output`.

        Args:
            data: A Spark or pandas DataFrame, a path, or the name of a catalog table.
            output: A folder, a URI or `catalog.schema`.
        """
        return _finish(
            forecast(self._request(data, output, future, run_id), self._user_options.settings())
        )

    def backtest(
        self,
        data: Data,
        output: str | PathLike[str],
        *,
        windows: int | None = None,
        run_id: str | None = None,
    ) -> Run:
        """Forecast from `windows` earlier cutoffs, and score the members and the ensemble."""
        user_options = (
            self._user_options
            if windows is None
            else replace(self._user_options, given=self._user_options.given | {"windows": windows})
        )
        return _finish(backtest(self._request(data, output, None, run_id), user_options.settings()))

    def predict(
        self,
        data: Data,
        output: str | PathLike[str],
        *,
        model_run: str | None = None,
        future: Data | None = None,
        run_id: str | None = None,
    ) -> Run:
        """Forecast with the models of `model_run`, by default the latest training run in `output`.

        That run's settings apply, except for the input options and levels given here.
        """
        return _finish(
            predict(self._request(data, output, future, run_id), self._user_options, model_run)
        )

    def score(self, data: Data, output: str | PathLike[str], *, runs: Sequence[str] = ()) -> Run:
        """Score the forecasts of `runs`, by default all in `output`, against the values in `data`."""
        return _finish(score(Request(data, output), self._user_options, as_list(runs)))

    def _request(
        self, data: Data, output: str | PathLike[str], future: Data | None, run_id: str | None
    ) -> Request:
        future = self._future if future is None else future
        run_id = self._run_id if run_id is None else run_id
        return Request(data, output, future, run_id, self._successors)


def _finish(job: Job) -> Run:
    run = Run(job.request.output, job.run_id)
    run._settings = job.settings  # For the Spark that its tables may start.
    if job.settings.mlflow and job.command != "score":
        log_run(job.settings.mlflow, job.store, find_record(job.store, job.run_id), run.report())
    return run
