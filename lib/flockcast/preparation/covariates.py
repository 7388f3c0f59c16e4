"""How the user's covariate columns become numbers. Stored with a run, so newer data matches."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.holidays import is_country
from flockcast.core.arrays import Array
from flockcast.core.spec import Spec
from flockcast.errors import InputError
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
        return codes if self.levels is None else codes == np.arange(len(self.levels))


class Covariates(Spec):
    known: tuple[Covariate, ...] = ()
    static: tuple[Covariate, ...] = ()

    def countries(self, options: InputOptions) -> tuple[tuple[str, ...], int | None]:
        """Return the holiday calendars, and the static column that chooses among them."""
        if options.country_col is None:
            return tuple(filter(None, [options.holidays])), None
        at = options.static_columns.index(options.country_col)
        return self.static[at].levels or (), at

    @property
    def static_levels(self) -> tuple[int, ...]:
        return tuple(len(column.levels or ()) for column in self.static)


def choose_covariates(
    schema: pa.Schema, options: InputOptions, most_frequent: Callable[[str, int], list[str]]
) -> Covariates:
    """Text is a category. So are static whole numbers with few values, which are usually codes.

    `most_frequent(column, limit)` returns the column's most frequent values, as text.
    """
    known, static = [], []
    for name in options.known_col:
        text = schema.field(name).type == pa.string()
        levels = tuple(sorted(most_frequent(name, _KNOWN_LEVELS))) if text else None
        known.append(Covariate(name=name, levels=levels))
    for name in options.past_col:
        if schema.field(name).type == pa.string():
            raise InputError(
                f"Column {name!r} holds text, but a --past-col holds numbers. Convert it, or leave it out."
            )
    for name in options.static_columns:
        kind = schema.field(name).type
        number = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
        found = [] if number else most_frequent(name, _STATIC_LEVELS + 1)
        number |= pa.types.is_integer(kind) and len(found) > _STATIC_LEVELS
        levels = None if number else tuple(sorted(found[:_STATIC_LEVELS]))
        static.append(Covariate(name=name, levels=levels))
        if name == options.country_col:
            _check_countries(name, found)
    return Covariates(known=tuple(known), static=tuple(static))


def _check_countries(name: str, found: list[str]) -> None:
    wrong = [code for code in found if code and not is_country(code)]
    if wrong or not any(found):
        raise InputError(
            f"Column {name!r} of --holidays holds {repr(wrong[0]) if wrong else 'no text'}, for which there is no "
            "holiday calendar. Use ISO codes such as US, DE or GB-SCT, and leave it empty for a series without one."
        )
