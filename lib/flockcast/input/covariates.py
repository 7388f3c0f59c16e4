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
from flockcast.input.columns import plain_header
from flockcast.input.formats.numbers import NUMBERS_OF_FLAGS, flags_as_numbers
from flockcast.input.options import InputOptions

_KNOWN_LEVELS = 16  # Each category of a known covariate costs a column in every period.
_STATIC_LEVELS = 250  # A static one costs one code per series, so it can keep many more.

MostFrequent = Callable[[str, int], dict[str, int]]
"""Takes a column's name and a limit. Returns its most frequent values, as text, with their counts."""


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
        codes = pa.array(map(self.place_of, distinct.to_pylist()), pa.float64())
        return np.asarray(codes.take(pc.index_in(texts, distinct)).to_numpy(zero_copy_only=False))

    def place_of(self, text: str) -> int | None:
        """Return the code of the category spelled `text`, or else of the only one with its `_meaning`."""
        exact, alike = _spellings(self.levels or ())
        return exact.get(text, alike.get(_meaning(text)))

    def columns(self, values: pa.Array) -> Array:
        """Return [rows, 1] numbers, or [rows, categories] indicators. Empty text is no category."""
        codes = self.codes(values)[:, None]
        return codes if self.levels is None else codes == np.arange(len(self.levels))


@lru_cache(maxsize=64)
def _spellings(levels: tuple[str, ...]) -> tuple[dict[str, int], dict[str, int]]:
    """Return the codes by exact spelling, and by meaning where only one category has that meaning."""
    meanings = list(map(_meaning, levels))
    alike = {meaning: code for code, meaning in enumerate(meanings) if meanings.count(meaning) == 1}
    return {level: code for code, level in enumerate(levels)}, alike


def _meaning(text: str) -> str:
    """Return one spelling for texts that differ only in case, spaces, or how a flag or number is written."""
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
        column = options.static_columns.index(options.country_col)
        return self.static[column].levels or (), column

    def is_cut_short(self, column: Covariate) -> bool:
        """Whether a column's categories reach their limit, so that the training may have had rarer ones."""
        return len(column.levels or ()) == (
            _KNOWN_LEVELS if column in self.known else _STATIC_LEVELS
        )

    @property
    def static_levels(self) -> tuple[int, ...]:
        """The number of categories of each static column, or 0 for a number."""
        return tuple(len(column.levels or ()) for column in self.static)


def choose_covariates(
    schema: pa.Schema, options: InputOptions, most_frequent: MostFrequent
) -> Covariates:
    """Decide for each covariate whether it is a number or a category."""
    known = tuple(_known_covariate(schema.field(name), most_frequent) for name in options.known_col)
    for name in options.past_col:
        if schema.field(name).type == pa.string():
            raise InputError(
                f"Column {name!r} holds text, but a --past-col holds numbers. Convert it, or leave it out."
            )
    static = tuple(
        _static_covariate(schema.field(name), most_frequent, name == options.country_col)
        for name in options.static_columns
    )
    return Covariates(known=known, static=static)


def _known_covariate(column: pa.Field, most_frequent: MostFrequent) -> Covariate:
    """Only text is a category."""
    is_text = column.type == pa.string()
    levels = tuple(sorted(most_frequent(column.name, _KNOWN_LEVELS))) if is_text else None
    return Covariate(name=column.name, levels=levels)


def _static_covariate(
    column: pa.Field, most_frequent: MostFrequent, is_country_col: bool
) -> Covariate:
    """Text is a category. So are whole numbers with few values, which are usually codes."""
    is_number = pa.types.is_floating(column.type) or pa.types.is_decimal(column.type)
    values = [] if is_number else list(most_frequent(column.name, _STATIC_LEVELS + 1))
    if is_country_col:
        _check_countries(column.name, values)
    is_number |= pa.types.is_integer(column.type) and len(values) > _STATIC_LEVELS
    levels = None if is_number else tuple(sorted(values[:_STATIC_LEVELS]))
    return Covariate(name=column.name, levels=levels)


def _check_countries(name: str, codes: list[str]) -> None:
    wrong = [code for code in codes if code and not is_country(code)]
    if wrong or not any(codes):
        raise InputError(
            f"Column {name!r} of --holidays holds {repr(wrong[0]) if wrong else 'no text'}, for which there is no "
            "holiday calendar. Use ISO codes such as US, DE or GB-SCT, and leave it empty for a series without one."
        )
