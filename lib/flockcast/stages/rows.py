"""The long input, as an engine holds it until it is packed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import pyarrow as pa

from flockcast.calendars.stamps import clock_kind
from flockcast.core import limits
from flockcast.core.frame import Frame
from flockcast.errors import InputError
from flockcast.files.options import InputOptions
from flockcast.files.reading import Reading
from flockcast.preparation.covariates import Covariates, choose_covariates
from flockcast.preparation.profile import InputProfile
from flockcast.stages.key_columns import KeyColumns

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
