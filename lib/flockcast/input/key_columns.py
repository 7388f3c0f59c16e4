"""The user's id and time columns: taken off on the way in, and restored on the way out."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import pyarrow as pa

from flockcast.calendars.clock import clock_kind, from_stamps
from flockcast.core.frame import Frame
from flockcast.errors import InputError
from flockcast.input.options import InputOptions


@dataclass(frozen=True)
class KeyColumns:
    ids: pa.Schema
    time: pa.Field

    @classmethod
    def of(cls, schema: pa.Schema, options: InputOptions) -> "KeyColumns":
        *ids, time = (
            pa.field(name, stored_type(schema.field(name).type))
            for name in (*options.id_col, options.time_col)
        )
        if clock_kind(time.type) is None:
            raise InputError(
                f"Column {time.name!r} holds {time.type}, not dates, timestamps or whole numbers. "
                "Check --time-col."
            )
        return cls(pa.schema(ids), time)

    def __str__(self) -> str:
        return describe_columns([*self.ids, self.time])

    def restore(self, frame: Frame) -> Frame:
        """Turn the first column, `key`, into the ids, and `time` and `cutoff` into the user's times."""
        timed = [name in ("time", "cutoff") for name in frame.schema.names]
        kind = self.time.type
        schema = pa.schema(
            pa.field(
                self.time.name if one.name == "time" else one.name, kind if is_time else one.type
            )
            for one, is_time in zip(frame.schema, timed, strict=True)
        )

        def with_times(piece: pa.Table) -> pa.Table:
            columns = [
                from_stamps(one.to_numpy(), kind) if is_time else one
                for one, is_time in zip(piece.columns, timed, strict=True)
            ]
            return pa.table(columns, schema=schema)

        return frame.map(with_times, schema).with_ids(self.ids)


def stored_type(kind: pa.DataType) -> pa.DataType:
    """Delta keeps instants, but not their zone."""
    return pa.timestamp("us", "UTC") if getattr(kind, "tz", None) else kind


def describe_columns(fields: Iterable[pa.Field]) -> str:
    """Name columns and their types, without the names that formats give to the parts of a list."""
    return ", ".join(
        f"{one.name} ({re.sub(r'(item|element): | not null', '', str(stored_type(one.type)))})"
        for one in fields
    )
