"""Tell a text file's encoding from its bytes."""

import codecs
import re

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


def detect_encoding(data: bytes) -> str:
    """`data` may end in the middle of a character."""
    for mark, name in _MARKS.items():
        if data.startswith(mark):
            return name
    head = data[:2000]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if _is_utf8(data):
        return "utf-8"
    lines = [line for line in data.splitlines() if not line.isascii()][:2000]
    # UTF-8 with stray bytes is refused when it is decoded. A code page would garble all of it.
    if 2 * sum(_is_utf8(line + b"\n") for line in lines) > len(lines):
        return "utf-8"
    return _code_page(b"\n".join(lines))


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
