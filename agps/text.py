"""Reading text as people and simulators save it."""

import codecs
import re

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that begins so. Decoding with it leaves any byte-order mark in the text."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:400:2], head[1:400:2]  # unmarked UTF-16 shows in the zero halves of its ASCII characters
    for zeros, others, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) * 0.6 and others.count(0) < len(others) * 0.1:
            return encoding
    return "utf-8"


def as_latin_1(text: str) -> str:
    """Read the bytes that were no UTF-8, and that `surrogateescape` kept, as Latin-1."""
    return text if text.isascii() else _ESCAPED_BYTE.sub(lambda byte: chr(ord(byte[0]) - 0xDC00), text)


def loosely(label: object) -> str:
    """Equal for two spellings of one label: a spreadsheet makes a number of 6061, and people change a word's case."""
    try:
        return repr(float(str(label).replace(",", ".")))
    except ValueError:
        return str(label).strip().casefold()
