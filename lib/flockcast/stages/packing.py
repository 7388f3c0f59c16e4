"""The long input as an engine holds it, and the stage that brings each series' rows together."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.clock import clock_kind
from flockcast.core import limits
from flockcast.core.batch_table import SCHEMA, to_table
from flockcast.core.frame import Frame
from flockcast.core.panel import PanelSize
from flockcast.errors import InputError
from flockcast.input.columns import Reading
from flockcast.input.covariates import Covariates, choose_covariates
from flockcast.input.options import InputOptions
from flockcast.input.packing import (
    MOST_TWINS,
    Packer,
    plain_keys,
    refuse_mostly_gaps,
    twin_notes,
)
from flockcast.input.profile import InputProfile, KeyColumns
from flockcast.input.sorted_rows import PackingError
from flockcast.stages.panel import StoredPanel
from flockcast.storage.workspace import Workspace

NULL_WHOLE, NULL_NUMBER = -1, -1.5e300
"""What nulls count as in the checksum. Both engines compute the same one, so each can resume the
other's run: Murmur3 over a row, with text as its CRC-32, summed over the rows."""


@dataclass(frozen=True)
class LongRows(ABC):
    """Its columns have the options' names. Internally they are `id_i`, `time`, `value`, `known_i`,
    `past_i`, `stock`, `unit_value`, `static_i`, `group` and, if needed, `order`."""

    options: InputOptions
    schema: pa.Schema
    reading: Reading
    version: str | None
    zones: tuple[str, ...]
    """The zone that the time column keeps; or several guesses, where it keeps none."""

    @abstractmethod
    def by_time(self, key_columns: KeyColumns) -> pa.Table:
        """Return what `InputProfile.of` takes."""

    @abstractmethod
    def most_frequent(self, name: str, limit: int) -> dict[str, int]:
        """Return a column's commonest values as text, in that order, with their counts."""

    @abstractmethod
    def by_series(self, key_columns: KeyColumns, future: Self | None, count: int) -> Frame:
        """Return what `Packer.pack` takes. There are about `count` rows."""

    @property
    def number_roles(self) -> dict[str, str]:
        """The target and the covariates that change, by their internal names."""
        roles = {"value": self.options.target_col} if self.options.target_col else {}
        roles |= {f"known_{at}": name for at, name in enumerate(self.options.known_col)}
        roles |= {"stock": self.options.in_stock_col} if self.options.in_stock_col else {}
        roles |= {"unit_value": self.options.value_col} if self.options.value_col else {}
        return roles | {f"past_{at}": name for at, name in enumerate(self.options.past_col)}

    def text_roles(self, future: Self | None) -> set[str]:
        """A covariate that either table has as text travels as text. An empty column has no kind of its own."""
        return {
            role
            for rows in filter(None, [self, future])
            for role, name in rows.number_roles.items()
            if rows.schema.field(name).type == pa.string()
        }

    @property
    def descriptive_roles(self) -> dict[str, str]:
        """Those of the future table are kept apart: they count for new series alone."""
        prefix = "" if self.options.target_col else "new_"
        return {
            prefix + role: name
            for role, name in self.options.descriptive_roles.items()
            if name in self.schema.names
        }

    def profile(self, key_columns: KeyColumns) -> InputProfile:
        for name in self.number_roles.values():
            kind = self.schema.field(name).type
            if clock_kind(kind) != "integer" and kind not in (pa.bool_(), pa.string()):
                raise InputError(
                    f"Column {name!r} holds {kind}, not numbers. Check the column options."
                )
        for name in self.descriptive_roles.values():
            if name in self.options.static_columns and pa.types.is_nested(
                self.schema.field(name).type
            ):
                raise InputError(f"Column {name!r} is nested. A covariate holds numbers or text.")
        return InputProfile.of(self.by_time(key_columns), self.options)

    def covariates(self) -> Covariates:
        group, most = self.options.group_col, limits.MAX_GROUPS
        if group and len(self.most_frequent(group, most + 1)) > most:
            raise InputError(
                f"Column {group!r} has more than {most} groups, and each gets models of its own. "
                "Use a coarser --group-col, or pass this one as --static-col."
            )
        return choose_covariates(self.schema, self.options, self.most_frequent)


_CHECKS = pa.schema(
    {"refusal": pa.string(), "plain_key": pa.int64(), "thin_key": pa.string(), "rows": pa.int64()}
)
_PACKED = pa.schema([*SCHEMA, *_CHECKS])


def pack(
    by_series: Callable[[], Frame], profile: InputProfile, packer: Packer, workspace: Workspace
) -> StoredPanel:
    packed = workspace.table("packed", lambda: by_series().map(partial(_pack, packer), _PACKED))
    (found,) = (
        packed.aggregate(
            [],
            series=("count", "key"),
            values=("sum", "length"),
            rows=("sum", "rows"),
            shortest=("min", "length"),
            refusal=("min", "refusal"),
            filled=("nulls", "thin_key"),
            thin=("min", "thin_key"),
        )
        .collect()
        .to_pylist()
    )
    if found["refusal"]:
        raise InputError(found["refusal"])
    if found["rows"] != profile.rows:
        raise InputError(
            f"The input had {profile.rows:,} rows, and a moment later {found['rows'] or 0:,}. Run "
            "again when nothing writes to it, or pass a Delta table, whose version is pinned."
        )
    if 2 * found["filled"] < found["series"]:
        refuse_mostly_gaps(packer, profile.stamps, found["series"], found["thin"])
    size = PanelSize(found["series"], found["values"])
    workspace.engine.expect(size.values / size.series)
    return StoredPanel(
        packed.select(*SCHEMA.names),
        size,
        workspace,
        notes=_twin_notes(packed),
        has_new=found["shortest"] == 0,
    )


def _pack(packer: Packer, rows: pa.Table) -> Iterator[pa.Table]:
    structs = pc.list_flatten(rows["rows"])
    ahead = pc.sum(pc.struct_field(structs, "future")).as_py() if packer.has_future else 0
    count = len(structs) - ahead
    try:
        for batch in packer.pack(rows):
            # At least every other period of these is missing.
            thin = (batch.lengths >= 5) & (
                2 * batch.reduce(np.add, ~batch.observed) >= batch.lengths - 1
            )
            checks = [
                pa.nulls(len(batch), pa.string()),
                plain_keys(batch.keys),
                pa.array(batch.keys, pa.string(), mask=~thin),
                count * (np.arange(len(batch)) == 0),
            ]
            count = 0
            yield pa.table([*to_table(batch).columns, *checks], schema=_PACKED)
    except PackingError as refusal:
        yield pa.Table.from_pylist([{"refusal": str(refusal)}], _PACKED)


def _twin_notes(packed: Frame) -> dict[str, str]:
    alike = packed.aggregate(["plain_key"], twins=("list", "key"), count=("count", "key"))
    twins = alike.between("count", 2).select("twins")
    first = twins.pipe(
        lambda pieces: (piece[:MOST_TWINS] for piece in islice(pieces, 1)), twins.schema
    )
    return twin_notes(first.collect()["twins"].to_pylist())
