"""Every table of an output: when it is written, which columns it takes, and how it is made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from flockcast.core.frame import Frame
from flockcast.core.metrics import POINT_METRICS
from flockcast.ensemble.serialisation import artifact_rows, model_rows, weight_rows
from flockcast.input.options import InputOptions
from flockcast.stages.results import Results
from flockcast.tables.clusters import cluster_rows
from flockcast.tables.forecasts import (
    SpansAt,
    calendar_periods,
    lead_times,
    member_forecast_rows,
    span_rows,
    steps,
)
from flockcast.tables.reasons import anomaly_rows, explanation_rows, series_rows

_FORECASTS, _ALL = ("forecast", "predict"), ("forecast", "predict", "backtest")
_PATHS = r"forecast|(lo|hi|q)_[\d_]+"


@dataclass(frozen=True)
class Table:
    name: str
    commands: tuple[str, ...] = ()
    """Those that write it, if the settings that it `needs` are set."""
    make: Callable[[Results], Frame | pa.Table] | None = None
    """Its rows. In a frame the first column is the key, and `time` holds stamps."""
    columns: str = ""
    """A pattern of its own columns, whose names the user's ids cannot have. It begins with the first of them."""
    needs: tuple[str, ...] = ()
    spans: SpansAt | None = None
    """A table of forecasts is made from these, and moves with an override."""
    of_nodes: bool = False
    by_window: bool = False
    """A backtest writes it for every window, and not only for the last."""
    cells: str = ""
    """The column that fills the cells when the periods are exported as columns."""
    title: str = ""
    """What a run's summary calls it."""

    def rows(self, results: Results, for_scores: bool = False) -> Frame | pa.Table:
        results = (results.nodes if self.of_nodes else results.series).for_files()
        if self.spans:
            return span_rows(self.spans, results, for_scores)
        assert self.make
        return self.make(results)


def _forecasts(
    name: str, commands: tuple[str, ...], spans: SpansAt, columns: str, **more: Any
) -> Table:
    cells = "" if spans is lead_times else "forecast"
    return Table(
        name,
        commands,
        None,
        f"{columns}|{_PATHS}",
        spans=spans,
        by_window=True,
        cells=cells,
        **more,
    )


_SERIES = (
    "status|notes|length|intermittent|features|clusters|naive_error|mean_size|validation_error"
    "|history|last_year|changes|(cluster|global)_model_error|zero_steps"
)
_METRICS = rf"member|window|cutoff|actual|steps|scored_run|(coverage|interval_score)_[\d_]+|{'|'.join(POINT_METRICS)}"
_SUMS = "sum_by|to_date|complete"
_LISTED = (
    Table("artifacts", ("forecast",), lambda results: artifact_rows(results.fitted)),
    Table("models", ("forecast",), lambda results: model_rows(results.fitted)),
    Table("weights", _ALL, lambda results: weight_rows(results.fitted)),
    Table("clusters", _ALL, cluster_rows),
    Table("metrics", ("backtest", "score"), columns=_METRICS),
    _forecasts("backtest_forecasts", ("backtest",), steps, "step"),
    Table("member_forecasts", _ALL, member_forecast_rows, "member|forecast", by_window=True),
    _forecasts(
        "lead_time_forecasts",
        _ALL,
        lead_times,
        "lead_time",
        needs=("lead_time",),
        title="Sums over the lead time",
    ),
    Table(
        "explanations",
        _ALL,
        explanation_rows,
        "component|value",
        ("explain",),
        by_window=True,
        cells="value",
        title="The forecasts' components",
    ),
    Table("anomalies", _ALL, anomaly_rows, title="Unusual past values"),
    _forecasts(
        "aggregate_forecasts",
        _ALL,
        steps,
        "step|aggregate|aggregate_values",
        needs=("aggregate",),
        of_nodes=True,
        title="Totals",
    ),
    _forecasts(
        "summed_forecasts",
        _ALL,
        calendar_periods,
        _SUMS,
        needs=("sum_by",),
        title="Sums over calendar periods",
    ),
    _forecasts(
        "aggregate_summed_forecasts",
        _ALL,
        calendar_periods,
        _SUMS,
        needs=("sum_by", "aggregate"),
        of_nodes=True,
    ),
    Table("overrides"),
    Table("series", _ALL, series_rows, _SERIES),
    _forecasts("forecasts", _FORECASTS, steps, "step"),
    Table("runs", (*_ALL, "score"), columns="run_id"),
)
TABLES = {table.name: table for table in _LISTED}
"""In the order of writing: `forecasts` appears only when all else is there."""


def tables_of(command: str, settings: InputOptions) -> list[Table]:
    return [
        table
        for table in TABLES.values()
        if command in table.commands and all(getattr(settings, name) for name in table.needs)
    ]
