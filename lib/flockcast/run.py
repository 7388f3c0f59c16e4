"""A finished run and its tables."""

import weakref
from os import PathLike, fspath
from shutil import rmtree
from tempfile import mkdtemp
from typing import TYPE_CHECKING, Any, cast

from flockcast.commands.export import export, to_pandas
from flockcast.commands.override import override
from flockcast.config.settings import Settings
from flockcast.report.attention import cards
from flockcast.report.markup import tag
from flockcast.report.page import report
from flockcast.report.series_views import SeriesViews
from flockcast.report.summary import summarise
from flockcast.runs.engines import Output, spark_engine
from flockcast.runs.publishing import find_current
from flockcast.runs.record import Record, find_record
from flockcast.runs.stored import StoredRun, open_store, run_table
from flockcast.storage.sources import Data

if TYPE_CHECKING:
    import pandas as pd
    from pyspark.sql import DataFrame


class TemporaryFolder:
    """Removed when the last `Run` that holds it is gone."""

    def __init__(self) -> None:
        self.name = mkdtemp(prefix="flockcast-")
        weakref.finalize(self, rmtree, self.name, ignore_errors=True)


# A Spark DataFrame outlives its `Run`, and reads the files only when it is used.
_folders_in_use = set[object]()


class Run:
    """One run in an output. Its tables are Spark DataFrames that hold this run's rows only.

    Args:
        output: The folder, URI or `catalog.schema` that the run wrote to.
        run_id: By default the latest finished forecast, prediction or backtest.
    """

    def __init__(self, output: str | PathLike[str], run_id: str | None = None) -> None:
        self._output, self._settings = output, cast(Settings | None, None)
        self._folder: TemporaryFolder | None = None
        self._store = open_store(output)
        self._run_id = find_record(self._store, run_id).run_id

    @classmethod
    def current(cls, output: str | PathLike[str]) -> "Run":
        """Return the forecast, prediction or override whose input ends latest. No backtest or what-if is current."""
        return cls(output, find_current(open_store(output)).run_id)

    def __repr__(self) -> str:
        return f"Run({self.run_id!r})"

    def _repr_html_(self) -> str:
        record = self._record
        lines = summarise(self._store, record).splitlines()
        lines = [line for line in lines if not self._folder or self._folder.name not in line]
        tables = ", ".join(sorted(record.tables))
        more = f"Tables for to_pandas() and table(): {tables}. plot() draws series, and report() the whole run."
        return tag("div", tag("pre", *(f"{line}\n" for line in lines)), tag("p", more))

    @property
    def run_id(self) -> str:
        return self._run_id

    @property
    def _record(self) -> Record:
        """Read afresh, since the run may have been pruned or replaced."""
        return find_record(self._store, self._run_id)

    @property
    def forecasts(self) -> "DataFrame":
        """One row per series and future period."""
        return self.table("forecasts")

    @property
    def series(self) -> "DataFrame":
        """One row per series: status, notes, features and clusters."""
        return self.table("series")

    @property
    def metrics(self) -> "DataFrame":
        """Of a backtest: one row per series, member and window."""
        return self.table("metrics")

    @property
    def explanations(self) -> "DataFrame":
        """With `explain`: one row per series, future period and component."""
        return self.table("explanations")

    @property
    def anomalies(self) -> "DataFrame":
        """One row per unusual past value."""
        return self.table("anomalies")

    def table(self, name: str) -> "DataFrame":
        """Return this run's rows of any table in docs/tables.md. This starts Spark if need be."""
        from flockcast.engines.spark.frame import dataframe

        _folders_in_use.add(self._folder)
        store = Output.of(spark_engine(self._settings, [self._output]), self._output).store
        return dataframe(run_table(store, *self._with_table(name)))

    def to_pandas(self, name: str = "forecasts") -> "pd.DataFrame":
        """Return this run's rows of any table, in order. For a folder this starts no Spark."""
        return to_pandas(self._store, *self._with_table(name))

    def _with_table(self, name: str) -> tuple[Record, str]:
        """Return the record, and the name under which the run stored a table."""
        record = self._record
        return record, record.forecast_table if name == "forecasts" else name

    def override(self, changes: Data, *, run_id: str | None = None) -> "Run":
        """Write a new run with a planner's changes, and leave this one as it is.

        Args:
            changes: A DataFrame, a path or a table's name. docs/overrides.md describes its columns.
            run_id: Names the new run.
        """
        run = Run(self._output, override(self._output, self._record, changes, run_id))
        run._settings, run._folder = self._settings, self._folder
        return run

    def summary(self) -> str:
        """Return the text that the command line prints at the end of a run."""
        return summarise(self._store, self._record)

    def plot(self, *ids: Any) -> str:
        """Return charts of history, forecast, anomalies and components, as HTML that a notebook displays.

        Args:
            *ids: One per series, as a tuple if there are several id columns. Without any, two
                typical and the two worst series are drawn.
        """
        record = self._record
        views = SeriesViews(self._store, record)
        if len(ids) == 1 and isinstance(ids[0], list):
            ids = tuple(ids[0])
        return cards(
            record,
            views.of_ids(ids)
            if ids
            else [one for kind in views.typical_and_worst(2) for one in kind],
        )

    def report(
        self,
        to: str | PathLike[str] | None = None,
        *,
        series: Any = (),
        against: "str | Run | None" = None,
    ) -> str:
        """Return the HTML report, and write it to the file `to` if that is given.

        Args:
            series: A list of ids to add to the page, as `plot` takes them.
            against: A run, or its id, to compare this one with.
        """
        other = None
        if isinstance(against, Run):
            other = StoredRun(Output.of(self._store.engine, against._output).store, against._record)
        elif against is not None:
            other = StoredRun(self._store, find_record(self._store, against))
        series = series if isinstance(series, list) else [series] * (series != ())
        return report(self._store, self._record, to, series, other)

    def export(self, table: str, to: str | PathLike[str], *, layout: str = "long") -> str:
        """Write a table as one `.csv`, `.parquet` or `.xlsx` file, and say what was written.

        Args:
            layout: With `time-columns`, each period's forecast gets a column.
        """
        return "\n".join(export(self._store, *self._with_table(table), fspath(to), layout))
