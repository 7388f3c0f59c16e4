"""The Python entry point."""

from collections.abc import Mapping
from os import PathLike
from typing import Any

from flockcast.config.loading import load_settings
from flockcast.pipeline.forecast import forecast
from flockcast.pipeline.job import Request
from flockcast.run import Run
from flockcast.spark.sources import Data


class Forecaster:
    """Forecasts many series at once, on the active SparkSession or on an embedded one.

    Args:
        horizon: Periods to forecast. Required, here or in `config`.
        config: A YAML file, or a mapping of the same shape.
        set: Single overrides by dotted key, such as `{"members.mlp.steps": 500}`.
        future: The future values of `known_col`, in any form that the data may have.
        run_id: Names the run. The same id resumes or replaces that run.
        **options: Any key of docs/configuration.md, such as `id_col`, `freq` or `preset`.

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
        self._settings = load_settings({"horizon": horizon, **options}, config, set)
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
        job = forecast(self._request(data, output, future, run_id), self._settings)
        return Run(output, job.run_id)

    def _request(
        self, data: Data, output: str | PathLike[str], future: Data | None, run_id: str | None
    ) -> Request:
        future = self._future if future is None else future
        return Request(data, output, future, self._run_id if run_id is None else run_id)
