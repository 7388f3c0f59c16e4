"""Pack the columns that have one value per series: static covariates, the group, and the levels."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array
from flockcast.files.options import InputOptions
from flockcast.preparation.covariates import Covariates
from flockcast.preparation.sorted_rows import PackingError, series_name


def describe_new_series(table: pa.Table, is_new: Array) -> pa.Table:
    """Give the series marked in [n] `is_new` the static values that the future table has for them."""
    if not is_new.any():
        return table
    chosen = np.arange(len(table)) + len(table) * is_new
    for name in [name for name in table.column_names if name.startswith("new_")]:
        index = table.column_names.index(name.removeprefix("new_"))
        from_input = table[index].combine_chunks()
        from_future = table[name].cast(from_input.type).combine_chunks()
        column = pa.concat_arrays([from_input, from_future]).take(chosen)
        table = table.set_column(index, table.field(index), column)
    return table


def static_codes(table: pa.Table, covariates: Covariates, options: InputOptions) -> Array:
    """Return [n, columns] `Batch.static`. In a hierarchy a last column holds the level, 0 for series."""
    columns = [
        covariate.codes(_only_values(table, f"static_{index}", f"--static-col {covariate.name!r}"))
        for index, covariate in enumerate(covariates.static)
    ]
    if options.aggregate:
        columns.append(np.zeros(len(table)))
    return np.column_stack([np.empty((len(table), 0)), *columns])


def group_names(table: pa.Table) -> Array:
    """Return [n] `Batch.groups`."""
    return np.asarray(_only_values(table, "group", "--group-col").fill_null("").to_numpy())


def level_attributes(table: pa.Table, options: InputOptions) -> Array:
    """Return [n] `Batch.attributes`: a count of 1, and the series' value in each column of a level."""
    if not options.aggregate:
        return np.full(len(table), "", dtype=object)
    ids = json.loads(f"[{','.join(table['key'].to_pylist())}]")
    columns = [
        [series_ids[options.id_col.index(name)] for series_ids in ids]
        if name in options.id_col
        else _only_values(table, f"level_{index}", f"Column {name!r} of --aggregate").to_pylist()
        for index, name in enumerate(options.level_columns)
    ]
    rows = zip([1] * len(table), *columns, strict=True)
    return np.array([json.dumps(row) for row in rows], object)


def _only_values(table: pa.Table, column: str, option: str) -> pa.ChunkedArray:
    """Return each series' value in a column of lists, or null. Refuse a series that has several."""
    if column not in table.column_names:
        return pa.chunked_array([pa.nulls(len(table), pa.string())])
    by_series = _distinct_values(table[column])
    for series, values in enumerate(by_series):
        if len(values) > 1:
            raise PackingError(
                f"{option} changes within series {series_name(table, series)}: it has {values[0]!r} and "
                f"{values[1]!r}. Make it constant, or make it a part of the id with --id-col. A covariate "
                "that changes is a --known-col."
            )
    return pa.chunked_array([[values[0] if values else None for values in by_series]], pa.string())


def _distinct_values(lists: pa.ChunkedArray) -> list[list[str]]:
    """Return each list's distinct values in order, without nulls."""
    pairs = pa.table({"row": pc.list_parent_indices(lists), "value": pc.list_flatten(lists)})
    distinct = pairs.drop_null().group_by(["row", "value"], use_threads=False).aggregate([])
    by_row: list[list[str]] = [[] for _ in range(len(lists))]
    for pair in distinct.sort_by("value").to_pylist():
        by_row[pair["row"]].append(pair["value"])
    return by_row
