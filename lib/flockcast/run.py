"""A finished run and its tables."""

from os import PathLike

from pyspark.sql import DataFrame

from flockcast.errors import InputError
from flockcast.pipeline.record import find_record
from flockcast.pipeline.summary import summarise
from flockcast.spark.session import get_session
from flockcast.storage.output import Output
from flockcast.storage.store import TABLES


class Run:
    """One run in an output. Its tables are Spark DataFrames that hold this run's rows only.

    Args:
        output: The folder, URI or `catalog.schema` that the run wrote to.
        run_id: By default the latest finished run.
    """

    def __init__(self, output: str | PathLike[str], run_id: str | None = None) -> None:
        self._store = Output.of(get_session(), output).store
        self._record = find_record(self._store, run_id)

    def __repr__(self) -> str:
        return f"Run({self.run_id!r})"

    @property
    def run_id(self) -> str:
        return self._record["run_id"]

    @property
    def forecasts(self) -> DataFrame:
        """One row per series and future period."""
        return self.table("forecasts")

    @property
    def series(self) -> DataFrame:
        """One row per series: status, notes, features and clusters."""
        return self.table("series")

    def table(self, name: str) -> DataFrame:
        """Return this run's rows of any table in docs/tables.md."""
        if name not in TABLES:
            raise InputError(
                f"There is no table {name!r}. Choose from {', '.join(sorted(TABLES))}."
            )
        if self._store.schema(name) is None:
            raise InputError(f"No run has written {self._store.place(name)}. Choose another table.")
        return self._store.read(name, self.run_id)

    def summary(self) -> str:
        """Return the text that the command line prints at the end of a run."""
        return summarise(self._store, self._record)
