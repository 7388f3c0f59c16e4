"""How the user's covariate columns become numbers. Stored with a run, so newer data matches."""

import re
from collections.abc import Callable
from decimal import Decimal
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.calendars.holidays import is_country
from flockcast.core.arrays import Array
from flockcast.core.spec import Spec
from flockcast.errors import InputError
from flockcast.files.columns import plain_header
from flockcast.files.formats.flags import NUMBERS_OF_FLAGS, flags_as_numbers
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
            is_text = values.type == pa.string()
            numbers = flags_as_numbers(values.cast(pa.string())) if is_text else values
            numbers = numbers.cast(pa.float64()).to_numpy(zero_copy_only=False)
            return np.where(np.isfinite(numbers), numbers, np.nan)
        texts = values.cast(pa.string())
        distinct = pc.unique(texts).drop_null()
        places = pa.array(map(self.place_of, distinct.to_pylist()), pa.float64())
        return np.asarray(places.take(pc.index_in(texts, distinct)).to_numpy(zero_copy_only=False))

    def place_of(self, text: str) -> int | None:
        """Return the category that is spelled so, or else the only one that plainly means the same."""
        exact, alike = _spellings(self.levels or ())
        return exact.get(text, alike.get(_meaning(text)))

    @property
    def is_cut_short(self) -> bool:
        """The training may have had rarer categories too."""
        return len(self.levels or ()) in (_KNOWN_LEVELS, _STATIC_LEVELS)

    def columns(self, values: pa.Array) -> Array:
        """Return [rows, 1] numbers, or an indicator per category. Empty text is no category."""
        codes = self.codes(values)[:, None]
        return codes if self.levels is None else codes == np.arange(len(self.levels))


@lru_cache(maxsize=64)
def _spellings(levels: tuple[str, ...]) -> tuple[dict[str, int], dict[str, int]]:
    meanings = list(map(_meaning, levels))
    alike = {one: at for at, one in enumerate(meanings) if meanings.count(one) == 1}
    return {one: at for at, one in enumerate(levels)}, alike


def _meaning(text: str) -> str:
    """Letter case, spaces, the words for yes and no, and the writing of a number do not change it."""
    plain = re.sub(r"[ _-]+(?=\D)", " ", plain_header(text))
    plain = NUMBERS_OF_FLAGS.get(plain, plain)
    return str(Decimal(plain).normalize()) if re.fullmatch(r"-?\d{1,20}(\.\d+)?", plain) else plain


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
    schema: pa.Schema, options: InputOptions, most_frequent: Callable[[str, int], dict[str, int]]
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
        found = [] if number else list(most_frequent(name, _STATIC_LEVELS + 1))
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
