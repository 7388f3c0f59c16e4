"""Numbers as people write them: either decimal mark, thousands, currencies, brackets, yes and no."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.errors import InputError
from flockcast.input.formats.evidence import Evidence, evidence_of, quoted, trimmed

_CURRENCY = r"(?:R\$|US\$|[$€£¥₹₽₩]|EUR|USD|GBP|CHF|kr\.?|zł|Kč)"
# How statistical offices, grid operators and spreadsheets say that there is no figure.
_UNKNOWN = (
    r"(?i)^(:( *[a-z]{1,3})?|\.{1,4}|…|[xcf/?]|\*+|\[[a-z]{1,3}\]|\((x|d|s|na)\)|n/[aed]\.?|"
    r"n\.? ?[adv]\.?|k\.? ?a\.?|missing|unknown|#[A-ZÀ-Ü/0.]+[!?]?)$"
)
_DASH = r"^(?:[$€£] *)?[-–—−]{1,3}(?: *[$€£])?$"
# Marks such as p for provisional. Letters that are also units, such as k and m, are none.
_FLAG = (
    r"([\d%])( +[bcdefnprsuz]{1,3}| ?[prePRE]| ?\*+| ?[(\[][a-zA-Z]{1,2}[)\]]| ?[¹²³⁴ᵖʳᵉ†]+\)?)$"
)
_REWRITES = [
    (r"[\x{a0}\x{202f}\x{2009}'’]", " "),
    (_FLAG, r"\1"),
    (r"[−–]", "-"),
    (rf"^([-+(]?) *{_CURRENCY} *", r"\1"),
    (rf" *{_CURRENCY}(\)?)$", r"\1"),
    (r"^\((.+)\)$", r"-\1"),
    (r"^([\d.,][\d., ]*)-$", r"-\1"),
    (r" ?%$", "e-2"),
]
# Bits of the kind of a piece of evidence.
_READS_POINT, _READS_COMMA, _HAS_POINT, _HAS_COMMA, _NOT_ZERO = 1, 2, 4, 8, 16
_IS_UNKNOWN, _IS_DASH, _HAS_FLAG = 32, 64, 128


def _pattern(mark: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}(({group}\d{{3}})+|( \d{{3}})+|({group}\d\d)+{group}\d{{3}}))"
    return rf"(?i)^[-+]?(({whole}({mark}\d*)?|{mark}\d+)(e[-+]?\d+)?|inf|infinity)$"


def _has_marks(texts: pa.Array) -> bool:
    return bool(pc.any(pc.match_substring_regex(texts, r"[^-\d.,]|-$|^\.+$")).as_py())


def _plain(texts: pa.Array) -> pa.Array:
    if _has_marks(texts):
        wide = pc.match_substring_regex(texts, "[０-９]")
        texts = (
            pc.if_else(wide, pc.utf8_normalize(texts, "NFKC"), texts)
            if pc.any(wide).as_py()
            else texts
        )
        for pattern, replacement in _REWRITES:
            texts = pc.replace_substring_regex(texts, pattern, replacement)
    return texts


@dataclass(frozen=True)
class NumberFormat:
    comma: bool = False
    remark: str | None = None
    dash_is_zero: bool = False

    @property
    def type(self) -> pa.DataType:
        return pa.float64()

    def parse(self, texts: pa.Array) -> pa.Array:
        texts = trimmed(texts)
        if _has_marks(texts):
            dash = pa.scalar("0" if self.dash_is_zero else None, pa.string())
            texts = pc.if_else(pc.match_substring_regex(texts, _DASH), dash, texts)
            texts = pc.if_else(pc.match_substring_regex(texts, _UNKNOWN), None, texts)
        plain = pc.replace_substring(_plain(texts), "." if self.comma else ",", "")
        return pc.replace_substring(pc.replace_substring(plain, " ", ""), ",", ".").cast(self.type)


def number_evidence(texts: pa.Array, rows: pa.Array | None = None) -> list[Evidence]:
    encoded = pc.dictionary_encode(texts, "encode")  # Categories and counts repeat a few texts.
    counts = np.bincount(
        encoded.indices.to_numpy(),
        None if rows is None else rows.to_numpy(),
        len(encoded.dictionary),
    )
    texts, counts = encoded.dictionary, pa.array(counts.astype(np.int64))
    texts = trimmed(texts)
    texts, counts = texts.drop_null(), counts.filter(texts.is_valid())
    plain = _plain(texts)
    patterns = (_pattern(r"\.", ","), _pattern(",", r"\."), r"\.", ",", "[1-9]")
    kinds = np.zeros(len(texts), np.int64)
    for bit, pattern in enumerate(patterns):
        kinds += pc.match_substring_regex(plain, pattern).to_numpy(zero_copy_only=False) << bit
    marks = {_IS_UNKNOWN: _UNKNOWN, _IS_DASH: _DASH, _HAS_FLAG: _FLAG} if _has_marks(texts) else {}
    for bit, pattern in marks.items():
        kinds += pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False) * bit
    return evidence_of(pa.array(kinds), texts, counts)


def mostly_numbers(evidence: list[Evidence]) -> bool:
    readable = sum(one.rows for one in evidence if int(one.kind) & (_READS_POINT | _READS_COMMA))
    return 2 * readable >= sum(one.rows for one in evidence)


def without_placeholders(evidence: list[Evidence], dashes: bool = True) -> list[Evidence]:
    return [one for one in evidence if not int(one.kind) & (_IS_UNKNOWN | _IS_DASH * dashes)]


def mark_remarks(column: str, evidence: list[Evidence], dash_is_zero: bool) -> list[str]:
    dash = (
        "taken as 0" if dash_is_zero else "taken as unknown; if a dash means none, pass --fill zero"
    )
    meanings = {
        _IS_UNKNOWN: "placeholders such as {}, taken as unknown",
        _IS_DASH: f"dashes such as {{}}, {dash}",
        _HAS_FLAG: "values with a status flag, such as {}, read without it",
    }
    return [
        f"{column} has {sum(one.rows for one in marked):,} {text.format(quoted(marked[0].example))}"
        for bit, text in meanings.items()
        if (marked := [one for one in evidence if int(one.kind) & bit])
    ]


def zero_among_text(evidence: list[Evidence]) -> bool:
    """Tell whether 0 is the only number beside other text. There it is a category: "none"."""
    numbers = [one for one in evidence if int(one.kind) & (_READS_POINT | _READS_COMMA)]
    return len(numbers) < len(evidence) and not any(int(one.kind) & _NOT_ZERO for one in numbers)


def infer_number_format(
    column: str,
    evidence: list[Evidence],
    decimal: str | None,
    delimiter: str | None = None,
    usual: str | None = None,
) -> NumberFormat:
    """Return the one format that reads every value, or raise `InputError` with an example."""
    against = {
        mark: [one for one in evidence if not int(one.kind) & bit]
        for mark, bit in (("point", _READS_POINT), ("comma", _READS_COMMA))
        if decimal in (None, mark)
    }
    marks = [mark for mark, unread in against.items() if not unread]
    if not marks:
        mark = min(against, key=lambda mark: sum(one.rows for one in against[mark]))
        raise InputError(
            f"{column} has {sum(one.rows for one in against[mark]):,} values that are not numbers "
            f"with a decimal {mark}, such as {quoted(against[mark][0].example)}. Correct or empty "
            "those cells, or check the column options and --decimal."
        )
    points, commas = (
        [w for w in evidence if int(w.kind) & bit] for bit in (_HAS_POINT, _HAS_COMMA)
    )
    if len(marks) == 2 and (points or commas):
        # Only values like 1.234 are left. Spreadsheets use ; exactly where the mark is a comma.
        if usual:
            marks = [usual]
        elif delimiter == "," or (delimiter != ";" and not commas):
            marks = ["point"]
        elif delimiter == ";" and not points:
            marks = ["comma"]
        else:
            raise InputError(
                f"{column} has values such as {quoted((points or commas)[0].example)}, where the "
                "separator may mark thousands or decimals. Pass --decimal point or --decimal comma."
            )
    comma = marks[0] == "comma"
    unusual = commas or (comma and points)
    return NumberFormat(comma, f"{column} has a decimal {marks[0]}" if unusual else None)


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
