"""This module holds the options that say how a table is written, and the errors of one that cannot be read."""

import json
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

BLANKS = " "  # as a separator: any run of white space


class TableError(ValueError):
    """A table cannot be read. The text is worded to follow the file's name, and ends with any option that helps."""

    @classmethod
    def at(cls, number: int, line: str, fault: str) -> Self:
        return cls(f"has {line.strip()[:200]!r} in line {number}, {fault}")


class TableTooLongError(TableError):
    """A table has more rows, columns or bytes than are allowed."""


def without_options(fault: str) -> str:
    """Return the message for a file that is given by its path alone, with only the fixes that change the file."""
    fault = re.sub(r",? or give (?:\w+ = |the column's number).*", "", fault)
    fault = re.sub(r"name one, as in sheet.*", "keep only one", fault)
    return re.sub(r"give its number instead.*", "rename all but one", fault)


@dataclass(frozen=True)
class Dialect:
    """A Dialect holds the options of docs/tables.md. One that is None is detected; a wrong one raises ValueError."""

    separator: str | None = None
    decimal: str | None = None
    header: int | None = None  # a line's number, or False
    missing: float | str | tuple[float | str, ...] | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        def require(name: str, holds: object, fix: str) -> None:
            if getattr(self, name) is not None and not holds:
                raise ValueError(f"{name} is {getattr(self, name)!r}; give {fix}")

        is_mark = isinstance(self.separator, str) and re.fullmatch(r'[^\w.+"\r\n-]', self.separator)
        require(
            "separator", is_mark, 'one character that is no part of a number, as ";" or "\\t", or " " for any blanks'
        )
        require("decimal", isinstance(self.decimal, str) and self.decimal in (".", ","), '"." or ","')
        header: Any = self.header
        is_line = isinstance(header, Integral) and header is not True and int(header) > 0
        require("header", is_line or header is False, "the number of its line, from 1, or false if there is none")
        object.__setattr__(self, "header", int(header) if is_line else header)
        given: Any = self.missing
        marks = given if (is_list := isinstance(given, list | tuple)) else [given]
        require("missing", all(map(_is_a_mark, marks)), 'a finite number, a text or a list of them, as [-9999, "ERR"]')
        marks = [each.item() if isinstance(each, np.generic) else each for each in marks]
        object.__setattr__(self, "missing", tuple(marks) if is_list else marks[0])
        require(
            "encoding", _is_a_codec(self.encoding), 'the name of a Python codec, as "utf-8", "cp1252" or "shift_jis"'
        )

    def __str__(self) -> str:
        given = {name: value for name, value in asdict(self).items() if value is not None}
        return ", ".join(f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in given.items())

    @property
    def marks(self) -> list[str]:
        """Return the marks that `missing` gives, as texts."""
        given = self.missing if isinstance(self.missing, tuple) else [self.missing]
        return [str(each).strip() for each in given if each is not None]

    def masked(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Put NaN for each number that is `missing`, however the table spells it."""
        marks = [float(each) for each in self.marks if re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]+)?", each)]
        return np.where(np.isin(values, marks), np.nan, values) if marks else values

    def unmarked(self, lines: Iterable[str]) -> Iterator[str]:
        """Put nan for each text that is `missing`, so that its row has the form of the others."""
        texts = sorted((each for each in self.marks if not re.fullmatch(r"[-+0-9,]*[0-9]|", each)), key=len)[::-1]
        if not texts:
            return iter(lines)
        edge = rf'\s,;|"{re.escape(self.separator or "")}'
        mark = re.compile(rf"(?<![^{edge}])(?:{'|'.join(map(re.escape, texts))})(?![^{edge}])")
        # A dash may also be a unit or a rule, but those stand beside no number.
        is_row = re.compile(
            rf"(?<![^{edge}])[-+.]*[0-9]|\A[{edge}]*(?:(?=.*\w)(?:{mark.pattern}[{edge}]*)+|\S\S?\s*)\Z"
        )
        return (mark.sub(lambda m: "nan".rjust(len(m[0])), line) if is_row.search(line) else line for line in lines)


def _is_a_mark(given: object) -> bool:
    return isinstance(given, str) or (isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given))


def _is_a_codec(name: Any) -> bool:
    try:
        "a".encode(name)
    except (LookupError, TypeError, ValueError):
        return False
    return True
