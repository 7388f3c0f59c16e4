"""How the user's covariate columns become numbers. Stored with a run, so newer data matches."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array
from flockcast.core.spec import Spec
from flockcast.files.options import InputOptions

_KNOWN_LEVELS = 16
_STATIC_LEVELS = 250


class Covariate(Spec):
    name: str
    levels: tuple[str, ...] | None = None
    """The commonest categories, or None for a number. Rarer and unseen ones count as one."""

    def codes(self, values: pa.Array) -> Array:
        """Return [rows] numbers or category codes, NaN where empty."""
        if self.levels is None:
            numbers = values.cast(pa.float64()).to_numpy(zero_copy_only=False)
            return np.where(np.isfinite(numbers), numbers, np.nan)
        found = pc.index_in(values.cast(pa.string()), pa.array(self.levels, pa.string()))
        return found.to_numpy(zero_copy_only=False).astype(float)

    def columns(self, values: pa.Array) -> Array:
        """Return [rows, 1] numbers, or an indicator per category. Empty text is no category."""
        codes = self.codes(values)[:, None]
        return codes if self.levels is None else (codes == np.arange(len(self.levels))) * 1.0


class Covariates(Spec):
    known: tuple[Covariate, ...] = ()
    static: tuple[Covariate, ...] = ()

    @property
    def static_levels(self) -> tuple[int, ...]:
        return tuple(len(column.levels or ()) for column in self.static)


def choose_covariates(
    schema: pa.Schema, options: InputOptions, most_frequent: Callable[[str, int], list[str]]
) -> Covariates:
    """Text is a category. So are static whole numbers with few values, which are usually codes.

    `commonest(column, limit)` returns the column's most frequent values, as text.
    """
    known, static = [], []
    for name in options.known_col:
        text = schema.field(name).type == pa.string()
        levels = tuple(sorted(most_frequent(name, _KNOWN_LEVELS))) if text else None
        known.append(Covariate(name=name, levels=levels))
    for name in options.static_col:
        kind = schema.field(name).type
        number = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
        found = [] if number else most_frequent(name, _STATIC_LEVELS + 1)
        number |= pa.types.is_integer(kind) and len(found) > _STATIC_LEVELS
        levels = None if number else tuple(sorted(found[:_STATIC_LEVELS]))
        static.append(Covariate(name=name, levels=levels))
    return Covariates(known=tuple(known), static=tuple(static))
