"""Shares that may be written as yes or no."""

from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from flockcast.files.formats.numbers import NumberFormat

_YES = "true yes y wahr ja vrai oui sí si sim vero verdadero waar tak да"
_NO = "false no n falsch nein nee nej faux non não nao falso onwaar nie нет"
NUMBERS_OF_FLAGS = dict.fromkeys(_YES.split(), "1") | dict.fromkeys(_NO.split(), "0")


def flags_as_numbers(texts: pa.Array) -> pa.Array:
    words = pc.utf8_lower(pc.utf8_trim_whitespace(texts))
    places = pc.index_in(words, pa.array(list(NUMBERS_OF_FLAGS)))
    return pc.coalesce(pa.array(list(NUMBERS_OF_FLAGS.values())).take(places), texts)


@dataclass(frozen=True)
class ShareFormat(NumberFormat):
    def parse(self, texts: pa.Array) -> pa.Array:
        return super().parse(flags_as_numbers(texts))
