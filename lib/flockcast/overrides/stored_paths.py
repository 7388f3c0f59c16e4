"""A stored run's forecasts as one row per series: what overrides and scores work on."""

import json
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array
from flockcast.core.batch_table import flat, lists, matrix
from flockcast.core.frame import Frame, Measure
from flockcast.ensemble.outputs import Outputs
from flockcast.files.options import InputOptions
from flockcast.job.record import Record, calendar_of
from flockcast.job.run_rows import keyed
from flockcast.overrides.changes import Change
from flockcast.overrides.sharing import Cells
from flockcast.storage.store import Store

_NUMBERS = pa.list_(pa.float64())
_PATHS = pa.schema(
    {
        "key": pa.string(),
        "origin": pa.int64(),
        "values": _NUMBERS,
        "open": _NUMBERS,
        "signed": pa.bool_(),
        "levels": pa.string(),
    }
)


@dataclass(frozen=True)
class StoredPaths:
    record: Record

    @property
    def options(self) -> InputOptions:
        return InputOptions.model_construct(**self.record["configuration"])

    @property
    def outputs(self) -> Outputs:
        settings = self.record["configuration"]
        listed = (tuple(settings.get(key, ())) for key in ("level", "quantile", "lead_time"))
        levels, quantiles, lead_times = listed
        return Outputs(levels, quantiles, lead_times, settings.get("floor"), settings.get("cap"))

    @property
    def knows_levels(self) -> bool:
        """Runs before format 4 did not store which nodes a series belongs to."""
        return "aggregate_values" in self.record["details"].get("columns", {}).get("series", ())

    @property
    def changes(self) -> list[Change]:
        """All that lie between the model's forecasts and this run's."""
        return [Change(**one) for one in self.record["details"].get("changes", [])]

    def read(self, store: Store, column: str = "forecast") -> Frame:
        """`values` are those of `column`. A period is closed where the model's forecast and all bounds were 0."""
        record, calendar, names = self.record, calendar_of(self.record), self.outputs.names
        model = "model_forecast" if record["command"] == "override" else "forecast"
        numbers = list(dict.fromkeys([column, model, "forecast", *names]))
        rows = keyed(
            store,
            record,
            "forecasts",
            time=self.options.time_col,
            step="step",
            **{one: one for one in numbers},
        )
        steps = pa.schema(
            {
                "key": pa.string(),
                "time": pa.int64(),
                "step": pa.int32(),
                "value": pa.float64(),
                "size": pa.float64(),
                "lowest": pa.float64(),
            }
        )

        def by_step(piece: pa.Table) -> pa.Table:
            every = np.column_stack([piece[one].to_numpy() for one in numbers])
            sizes = np.abs(every).max(axis=1) + (
                not names
            )  # Without bounds, nothing shows a closure.
            return pa.table(
                [*piece.columns[:3], piece[column], sizes, every.min(axis=1)], schema=steps
            )

        def by_series(piece: pa.Table) -> pa.Table:
            order = np.argsort(matrix(piece["steps"]), axis=1)
            values, sizes = (
                np.take_along_axis(matrix(piece[one]), order, 1) for one in ("values", "sizes")
            )
            signed = piece["lowest"].to_numpy() < 0
            signed[
                pc.list_parent_indices(piece["history"]).to_numpy()[flat(piece["history"]) < 0]
            ] = True
            levels = piece["levels"].to_pylist() if self.knows_levels else [[]] * len(piece)
            columns = [
                calendar.periods(piece["first"].to_numpy()),
                lists(values),
                lists(1.0 * (sizes > 0)),
                signed,
            ]
            return pa.table(
                [piece["key"], *columns, [json.dumps(dict(one)) for one in levels]], schema=_PATHS
            )

        lists_of: dict[str, Measure] = {
            f"{name}s": ("list", name) for name in ("step", "value", "size")
        }
        grouped = rows.map(by_step, steps).aggregate(
            ["key"], first=("min", "time"), lowest=("min", "lowest"), **lists_of
        )
        described = {"levels": "aggregate_values"} if self.knows_levels else {}
        return grouped.join(
            keyed(store, record, "series", history="history", **described), ["key"]
        ).map(by_series, _PATHS)

    def labels(self, rows: pa.Table) -> dict[str, Array]:
        """Return each series' value in the id and level columns."""
        ids, levels = (
            json.loads(f"[{','.join(rows[one].to_pylist())}]") for one in ("key", "levels")
        )
        found = {name: [one.get(name) for one in levels] for name in self.options.level_columns}
        found |= {name: [one[at] for one in ids] for at, name in enumerate(self.options.id_col)}
        return {name: np.array(values, object) for name, values in found.items()}

    def matches(self, rows: pa.Table, changes: list[Change]) -> Array:
        """Return [changes, n]."""
        labels = self.labels(rows)
        return np.array([one.matches(labels, len(rows)) for one in changes])

    def cells(self, rows: pa.Table) -> Cells:
        lowest = np.where(rows["signed"].to_numpy(), -np.inf, 0)
        limits = self.outputs.limits(lowest, np.ones(len(rows)))
        return Cells(
            matrix(rows["values"]), matrix(rows["open"]), rows["origin"].to_numpy(), *limits
        )
