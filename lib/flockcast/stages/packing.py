"""The long input as an engine holds it, and the stage that brings each series' rows together."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from math import ceil
from operator import add
from typing import Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.clock import clock_kind
from flockcast.core import limits
from flockcast.core.arrays import Array, offsets_of
from flockcast.core.batch import HASH_RANGE, Batch
from flockcast.core.batch_table import SCHEMA, columns_for, to_table
from flockcast.core.frame import (
    PICKLES,
    Change,
    Frame,
    gathered,
    pack_piece,
    pickled,
    unpack_piece,
    unpickled,
)
from flockcast.core.keys import keys_of
from flockcast.core.panel import PanelSize
from flockcast.ensemble.totals.nodes import Hierarchy
from flockcast.errors import CountsDiffer, InputError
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
    def internal(self, key_columns: KeyColumns, texts: set[str]) -> Frame:
        """Return the columns under their internal names. An id is of a type that Python and Spark write alike."""

    def by_series(
        self,
        key_columns: KeyColumns,
        future: Self | None,
        tasks: int,
        function: Change,
        schema: pa.Schema,
    ) -> Frame:
        """Call `function` on tables as `Packer.pack` takes them. A task bundles its rows before they are shuffled."""
        frames = [
            rows.internal(key_columns, self.text_roles(future))
            for rows in filter(None, [self, future])
        ]
        if future:
            frames = [
                frame.with_constants(future=pa.scalar(at > 0)) for at, frame in enumerate(frames)
            ]
        bundles = [
            frame.pipe(partial(_bundled, len(key_columns.ids), tasks), _BUNDLES) for frame in frames
        ]
        columns = pa.unify_schemas([frame.schema for frame in frames])
        described = [*self.descriptive_roles, *(future.descriptive_roles if future else ())]
        return (
            bundles[0]
            .union(*bundles[1:])
            .by_group(
                "task",
                tasks,
                lambda rows: function(_series_of(rows, columns, described)),
                schema,
                tasks,
            )
        )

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
        return InputProfile.of(self.by_time(key_columns), self.options, self.reading.width)

    def covariates(self) -> Covariates:
        group, most = self.options.group_col, limits.MAX_GROUPS
        if group and len(self.most_frequent(group, most + 1)) > most:
            raise InputError(
                f"Column {group!r} has more than {most} groups, and each gets models of its own. "
                "Use a coarser --group-col, or pass this one as --static-col."
            )
        return choose_covariates(self.schema, self.options, self.most_frequent)


_BUNDLES = pa.schema({"task": pa.int64(), "rows": pa.binary()})
_BUNDLED_BYTES = 48_000_000  # Of the rows that a task sorts at once.
_CELLS_PER_TASK = 5_000_000


def _bundled(ids: int, tasks: int, pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
    for rows in gathered(pieces, _BUNDLED_BYTES):
        hashes = np.zeros(len(rows), np.uint64)
        for column in rows.columns[:ids]:
            encoded = column.combine_chunks().dictionary_encode("encode")
            texts = (
                encoded.dictionary.cast(pa.string()).fill_null("").to_numpy(zero_copy_only=False)
            )
            hashes = (
                hashes * np.uint64(31)
                + pd.util.hash_array(texts, categorize=False)[encoded.indices]
            )
        numbers = (hashes % np.uint64(tasks)).astype(np.min_scalar_type(tasks))
        rows, edges = (
            rows.take(np.argsort(numbers, kind="stable")),
            offsets_of(np.bincount(numbers)),
        )
        used = np.flatnonzero(np.diff(edges))
        yield pa.table(
            [used, [pack_piece(rows[edges[at] : edges[at + 1]]) for at in used]], schema=_BUNDLES
        )


def _series_of(bundles: pa.Table, columns: pa.Schema, described: list[str]) -> pa.Table:
    pieces = (unpack_piece(bundle.as_buffer()) for bundle in bundles["rows"])
    rows = pa.concat_tables([columns.empty_table(), *pieces], promote_options="default")
    ids = [name for name in rows.column_names if name.startswith("id_")]
    keys = keys_of(rows.select(ids))
    owners = keys.indices.to_numpy()
    rows = rows.drop_columns(ids).take(np.argsort(owners, kind="stable"))
    offsets = pa.array(offsets_of(np.bincount(owners)), pa.int32())
    columns = {"rows": rows.drop_columns(described).to_struct_array()} | {
        name: rows[name] for name in described
    }
    lists = {
        name: pa.ListArray.from_arrays(offsets, values.combine_chunks())
        for name, values in columns.items()
    }
    return pa.table({"key": keys.dictionary} | lists)


_CHECKS = pa.schema(
    {"refusal": pa.string(), "plain_key": pa.int64(), "thin": pa.bool_(), "rows": pa.int64()}
)
_PACKED = pa.schema([*SCHEMA, *_CHECKS])
_SURVEYED_SERIES = 200_000
_SKETCHED_NODES = 1024  # A level with more nodes is counted to within about 3%.


def pack(
    by_series: Callable[[int, Change, pa.Schema], Frame],
    profile: InputProfile,
    packer: Packer,
    workspace: Workspace,
) -> StoredPanel:
    options = packer.options
    cells = profile.rows * (
        3 + len(options.id_col) + len(options.known_col) + len(options.history_columns)
    )
    tasks = max(
        ceil(cells / _CELLS_PER_TASK), min(4 * workspace.engine.cores, ceil(profile.rows / 10_000))
    )
    packed = workspace.table("packed", lambda: by_series(tasks, partial(_pack, packer), _PACKED))
    light = packed.select(*columns_for("group", "attributes"), *_CHECKS.names)
    # A series has a dozen rows or more, as a rule.
    groups = ceil(profile.rows / 12 / _SURVEYED_SERIES)

    def survey(rows: pa.Table) -> pa.Table:
        return pickled(_Survey.of(options, rows))

    surveys = (
        light.by_group("plain_key", groups, survey, PICKLES)
        if groups > 1
        else light.at_once(survey, PICKLES)
    )
    found = reduce(add, unpickled(surveys))
    if found.refusals:
        raise InputError(found.refusals[0])
    if found.rows != profile.rows:
        raise CountsDiffer(
            f"The input had {profile.rows:,} rows, but {found.rows:,} were packed. Run again when nothing "
            "writes to it, or pass a Delta table, whose version is pinned."
        )
    if 2 * found.thin > found.extent.size.series:
        refuse_mostly_gaps(packer, profile.stamps, found.extent.size.series, found.thin_keys[0])
    workspace.engine.expect(found.extent.size.values / found.extent.size.series)
    return StoredPanel(
        packed.select(*SCHEMA.names),
        found.extent.size,
        workspace,
        notes=twin_notes(found.twins),
        has_new=found.has_new,
        longest=found.extent.longest,
        nodes=found.extent.node_counts,
        shapes=found.shapes,
    )


def until(
    panel: StoredPanel, name: str, end: int, horizon: int, options: InputOptions
) -> StoredPanel:
    """Hold out what follows the periods before `end`, and measure the panel that is left."""
    past = panel.derive(name, partial(Batch.until, end=end, horizon=horizon))
    rows = past.frame.between("length", 1).select(*columns_for("group", "attributes"))
    found = rows.summarise(partial(_Extent.of, options))
    if not found:
        raise InputError("No series has a value before the first cutoff. Choose a later one.")
    return replace(
        past,
        size=found.size,
        unlaunched=panel.size.series - found.size.series,
        longest=found.longest,
        nodes=found.node_counts,
        shapes={**panel.shapes, "actual": [horizon]},
    )


def packed_at_once(
    by_series: Callable[[int, Change, pa.Schema], Frame], packer: Packer
) -> pa.Table:
    """Return all series, for an input that fits in memory."""
    packed = by_series(1, partial(_pack, packer), _PACKED).collect()
    if refusals := packed["refusal"].drop_null().to_pylist():
        raise InputError(refusals[0])
    return packed.select(SCHEMA.names)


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
            counts = count * (np.arange(len(batch)) == 0)
            checks, count = (
                [pa.nulls(len(batch), pa.string()), plain_keys(batch.keys), thin, counts],
                0,
            )
            yield pa.table([*to_table(batch).columns, *checks], schema=_PACKED)
    except PackingError as refusal:
        yield pa.Table.from_pylist([{"refusal": str(refusal), "plain_key": 0}], _PACKED)


@dataclass(frozen=True)
class _Extent:
    size: PanelSize
    longest: int
    nodes: list[Array]
    """By level, the lowest ids of its nodes."""

    @classmethod
    def of(cls, options: InputOptions, rows: pa.Table) -> "_Extent":
        lengths = rows["length"].to_numpy()
        size = PanelSize(len(rows), int(lengths.sum()), any(rows["group"].unique().to_pylist()))
        levels: Iterable[Array] = (
            Hierarchy.of(options).node_ids(rows["attributes"].to_numpy()).T
            if options.aggregate
            else []
        )
        return cls(
            size, int(lengths.max(initial=0)), [np.unique(ids)[:_SKETCHED_NODES] for ids in levels]
        )

    def __add__(self, other: "_Extent") -> "_Extent":
        nodes = [
            np.union1d(*both)[:_SKETCHED_NODES]
            for both in zip(self.nodes, other.nodes, strict=True)
        ]
        return _Extent(self.size + other.size, max(self.longest, other.longest), nodes)

    @property
    def node_counts(self) -> Array:
        counts = [
            len(ids) if len(ids) < _SKETCHED_NODES else len(ids) / ids[-1] * HASH_RANGE
            for ids in self.nodes
        ]
        return np.round(counts).astype(int)


@dataclass(frozen=True)
class _Survey:
    """What the packed series show in all."""

    refusals: list[str]
    extent: _Extent
    rows: int
    has_new: bool
    thin: int
    thin_keys: list[str]
    twins: list[list[str]]
    shapes: dict[str, list[int]]

    @classmethod
    def of(cls, options: InputOptions, rows: pa.Table) -> "_Survey":
        """Look-alike ids are all among the `rows`, or none is."""
        refusals = sorted(rows["refusal"].drop_null().to_pylist())[:1]
        rows = rows.filter(rows["refusal"].is_null())
        keys, lengths, thin = (rows[name].to_numpy() for name in ("key", "length", "thin"))
        alike = pd.Series(keys, rows["plain_key"].to_numpy())
        twins = alike[alike.index.duplicated(keep=False)].sort_values().groupby(level=0).agg(list)
        return cls(
            refusals=refusals,
            extent=_Extent.of(options, rows),
            rows=int(rows["rows"].to_numpy().sum()),
            has_new=bool((lengths == 0).any()),
            thin=int(thin.sum()),
            thin_keys=sorted(keys[thin])[:1],
            twins=sorted(twins)[:MOST_TWINS],
            shapes=json.loads(rows["shapes"][0].as_py()) if len(rows) else {},
        )

    def __add__(self, other: "_Survey") -> "_Survey":
        return _Survey(
            refusals=sorted(self.refusals + other.refusals)[:1],
            extent=self.extent + other.extent,
            rows=self.rows + other.rows,
            has_new=self.has_new or other.has_new,
            thin=self.thin + other.thin,
            thin_keys=sorted(self.thin_keys + other.thin_keys)[:1],
            twins=sorted(self.twins + other.twins)[:MOST_TWINS],
            shapes=self.shapes | other.shapes,
        )
