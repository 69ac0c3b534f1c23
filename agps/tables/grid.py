"""A file of data as numbered rows of cells, whatever its encoding and separator."""

import re
from collections import Counter
from typing import NamedTuple

from agps.tables import lines
from agps.tables.cells import is_numeric
from agps.tables.faults import TableError
from agps.text import detect_encoding

CELLS = ""  # as a separator: that of a workbook, whose cells need no parting
_VOTES = 400
_SHEET_ERROR = re.compile(r"\s*#(?:N[/.]?[ABDV]|\S+[!?])(?:[,;\t]|\s+[-+0-9#]|$)")  # in any language
_COMMENT_SIGN = re.compile(r"\A\s*(?:[#%!]+|//)")


class Row(NamedTuple):
    line: int
    cells: list[str]
    text: str
    is_comment: bool = False

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    def fault(self, fault: str) -> TableError:
        return TableError.at(self.line, self.text, fault)


class Grid(NamedTuple):
    rows: list[Row]
    """Without the blank ones."""
    separator: str


class Stored(str):
    """A number that a workbook holds as one, so that no decimal mark is in doubt."""


def text_grid(data: bytes, decimal: str | None) -> Grid:
    text = _decoded(data).lstrip("\ufeff").removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if text.count("\0") > len(text) / 10 or re.search("[\x01-\x08]", text):
        raise TableError("is neither text nor an .xlsx workbook; save it as CSV")
    records = lines.records(enumerate(text.replace("\0", "").split("\n"), 1))
    kept = [(number, line) for number, line in records if not lines.is_blank(line) and not line.startswith("```")]
    if hint := kept and re.fullmatch(r'"?sep=(.)"?\s*', kept[0][1]):  # as Excel reads it
        separator, kept = hint[1], kept[1:]
    else:
        separator = _separator([line for _, line in kept if not lines.is_comment(line)])
    if separator == "," and _is_one_column(kept, decimal):
        separator = ";"
    return Grid([_row(number, line, separator) for number, line in kept if not _is_rule(line)], separator)


def _decoded(data: bytes) -> str:
    encoding = detect_encoding(data[:400])
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252" if encoding == "utf-8" else encoding, "replace")


def _separator(texts: list[str]) -> str:
    votes = Counter(filter(None, map(lines.separator_of, texts[:: len(texts) // _VOTES + 1])))
    # A line of prose with a number in it votes for blanks, and there may be more such lines than rows.
    marked = [(count, mark) for mark, count in votes.items() if mark != lines.BLANKS]
    if marked and texts and lines.separator_of(texts[-1]) == max(marked)[1]:
        return max(marked)[1]
    if votes:
        return votes.most_common(1)[0][0]
    return next((mark for mark in ";\t," if texts and mark in texts[-1]), lines.BLANKS)


def _is_one_column(kept: list[tuple[int, str]], decimal: str | None) -> bool:
    """Whether lines such as 1,5 are single numbers. Only a header, or the user, can tell."""
    rows = [(number, line) for number, line in kept if re.match(r"\s*[-+−]?[0-9]", line)]
    if not rows or not all(re.fullmatch(r"\s*[-+−]?[0-9.]+(?:,[0-9]+(?:[eE][-+]?[0-9]+)?)?\s*", x) for _, x in rows):
        return False
    above = [line for number, line in kept if number < rows[0][0] and not _is_rule(line)]
    if above and len(lines.split(above[-1], ",")) > 1:
        return False
    if decimal or not all(is_numeric(line.strip()) for _, line in rows):
        return decimal == ","
    if above and not lines.is_comment(above[-1]):
        return True
    fault = 'which may be one number or two; add a header, or give decimal = "," for one or decimal = "." for two'
    raise TableError.at(*next((row for row in rows if "," in row[1]), rows[0]), fault)


def _is_rule(line: str) -> bool:
    return lines.is_rule(line) and bool(re.search(r"[-=_~*#\u2500-\u257f]{3}", line))


def _row(number: int, line: str, separator: str) -> Row:
    is_comment = lines.is_comment(line) and not _SHEET_ERROR.match(line)
    cells = lines.split(_COMMENT_SIGN.sub("", line) if is_comment else line, separator)
    return Row(number, cells, line, is_comment)
