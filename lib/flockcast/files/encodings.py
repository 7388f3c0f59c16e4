"""Tell a text file's encoding from its bytes."""

import codecs
import heapq
import re
import zlib
from itertools import filterfalse
from typing import NamedTuple

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1255",
    "cp1256",
    "cp932",
    "gbk",
    "cp949",
    "cp950",
]
# Signs that Western text never has inside a word, but that other code pages use for letters.
_FOREIGN = re.compile(rb"[\x80-\xff]{4}|[a-z][\xb3\xb9\xbf\xbe\x9f][a-z]|[\x81\x8d\x8f\x90\x9d]")
_ACCENTED = re.compile(rb"(?<![a-zA-Z\x80-\xff])[a-zA-Z ]*[\x80-\xff][ @-\xff]*")
_SAMPLED_LINES = 2000


class Accents(NamedTuple):
    """What the lines that are not ASCII say of a file's encoding. Those of its parts add up, however it is cut."""

    lines: int = 0
    not_utf8: int = 0
    sample: tuple[bytes, ...] = ()
    """Some distinct lines that are not UTF-8, chosen by their hash."""

    @classmethod
    def of(cls, data: bytes) -> "Accents":
        if data.isascii():
            return cls()
        lines = list(filterfalse(bytes.isascii, data.removeprefix(codecs.BOM_UTF8).split(b"\n")))
        odd = [] if _is_utf8(data + b"\n") else [one for one in lines if not _is_utf8(one + b"\n")]
        return cls(len(lines), len(odd), _sampled(odd))

    def joined(self, other: "Accents") -> "Accents":
        sample = _sampled([*self.sample, *other.sample])
        return Accents(self.lines + other.lines, self.not_utf8 + other.not_utf8, sample)

    @property
    def encoding(self) -> str:
        # UTF-8 with stray bytes is refused when it is decoded. A code page would garble all of it.
        if not self.not_utf8 or 2 * self.not_utf8 < self.lines:
            return "utf-8"
        return _code_page(b"\n".join(self.sample))


def _sampled(lines: list[bytes]) -> tuple[bytes, ...]:
    """A line counts by its words with accents, so that one rare name is not lost among many rows of another."""
    words = {b" ".join(_ACCENTED.findall(line)) for line in lines}
    return tuple(heapq.nsmallest(_SAMPLED_LINES, words, key=lambda one: (zlib.crc32(one), one)))


def marked_encoding(head: bytes) -> str | None:
    """Return the encoding that a file's first bytes prove."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    head = head[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def detect_encoding(data: bytes) -> str:
    return marked_encoding(data) or Accents.of(data).encoding


def _is_utf8(data: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(data)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(lines: bytes) -> str:
    """Statistics often mistake Western text, so they are asked only when it is clearly not."""
    if not _FOREIGN.search(lines):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(lines, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
