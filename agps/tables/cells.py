"""What a cell holds, and the numbers in a column of them."""

import re
from collections.abc import Sequence
from enum import Enum

import numpy as np
from numpy.typing import NDArray

_BLANKS = "'’ \u00a0\u2009\u202f"  # all of which can only part thousands
_NUMBER = re.compile(
    rf"""[-+−]?(?:
      (?:[0-9]+(?:\.[0-9]*|,[0-9]+)?|[.,][0-9]+) (?:[eEdDqQ][-+−]?[0-9]+|[ED][ ][0-9]{{2}})?
    | [0-9]?\.[0-9]+[-+][0-9]{{3}}  # Fortran drops the E of a long exponent
    | [1-9][0-9]{{0,2}}(?P<mark>[,.{_BLANKS}])[0-9]{{3}}(?:(?P=mark)[0-9]{{3}})*(?:(?!(?P=mark))[.,][0-9]+)?
    | [1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}}(?:\.[0-9]+)?  # as in India
    | (?i:nan|inf(?:inity)?)
    )""",
    re.VERBOSE,
)
_NO_VALUE = re.compile(r"[*#]{2,}|(?i:n/?a|null|none|<na>|-?nan\(\w*\))|#[A-Z][A-Z/0]*[!?]?|-?1\.#\w+")
is_plain = re.compile(r" *[-+]?[0-9]++(?:\.[0-9]*+|,[0-9]++)?(?:[eEdD][-+]?[0-9]++)? *").fullmatch
"""A quicker test, which most numbers pass."""

_NUMBER_LIKE = re.compile(r"[(\[<>~≈]?[-+−–]?[$€£]?\.?[0-9]\S*(?: [^\W\d]{1,4}| %)?")
is_date_or_time = re.compile(r"\[?(?:[0-9]{1,4}([-./])[0-9]{1,2}\1[0-9]{2}|[0-9]{1,2}:[0-9]{2})").match
_EITHER = re.compile(r"[-+−]?[1-9][0-9]{0,2}([.,])[0-9]{3}")  # 1,234 may be about one, or about a thousand
_FOR_FLOAT = str.maketrans("dDqQ−", "eeee-", _BLANKS)


class Kind(Enum):
    EMPTY = "empty"
    NUMBER = "number"
    NO_VALUE = "no value"  # it stands where a number should, as ***** does
    TEXT = "text"


class CellError(Exception):
    def __init__(self, row: int, fault: str) -> None:
        self.row, self.fault = row, fault


def kind_of(cell: str) -> Kind:
    if _NUMBER.fullmatch(cell):
        return Kind.NUMBER
    return Kind.NO_VALUE if _NO_VALUE.fullmatch(cell) else Kind.TEXT if cell else Kind.EMPTY


def is_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NO_VALUE.fullmatch(cell))


def is_like_a_number(cell: str) -> bool:
    """Also one that cannot be read, such as 40.n, 12% or <0.01."""
    return is_numeric(cell) or bool(_NUMBER_LIKE.fullmatch(cell) and not is_date_or_time(cell))


def rough_value(cell: str) -> float:
    """Enough to put rows in order. NaN for anything but a plain number."""
    return float(cell.replace(",", ".").translate(_FOR_FLOAT)) if is_plain(cell) else np.nan


def numbers(cells: Sequence[str], neighbours: Sequence[str], separator: str) -> NDArray[np.float64]:
    """Each cell is a number. `neighbours`: other cells of the table, which may show its decimal mark."""
    text = "\n".join(cells)
    if separator == ";" or "," in text or re.search(r"\.[0-9]{3}\.", text):
        comma = _decimal_mark([cell.strip() for cell in cells], neighbours, separator) == ","
        text = text.replace(".", "").replace(",", ".") if comma else text.replace(",", "")
    try:
        return np.array(text.translate(_FOR_FLOAT).split("\n"), float)
    except ValueError:
        return np.array(re.sub(r"(?<=[0-9])(?=[-+])", "e", text.translate(_FOR_FLOAT)).split("\n"), float)


def _decimal_mark(cells: Sequence[str], neighbours: Sequence[str], separator: str) -> str:
    shown = [_mark_shown_by(cell) for cell in cells]
    if "." in shown and "," in shown:
        raise CellError(max(shown.index("."), shown.index(",")), "but its column has both decimal points and commas")
    either = {found[1]: row for row, cell in enumerate(cells) if not shown[row] and (found := _EITHER.fullmatch(cell))}
    known = set(shown) - {""} or {_mark_shown_by(cell) for cell in neighbours if _NUMBER.fullmatch(cell)} - {""}
    if len(known) == 1 or not either:
        return "," if known == {","} else "."
    # A format with three decimals gives them to every number, and a free one drops the zeros at the end.
    is_mixed = any(cell.isdigit() for cell in cells) and any(_EITHER.fullmatch(c) and c[-1] == "0" for c in cells)
    if len(either) == 1 and separator == ";" and not is_mixed:
        return next(iter(either))
    raise CellError(min(either.values()), "whose mark may part decimals or thousands; write it without thousands")


def _mark_shown_by(cell: str) -> str:
    """The decimal mark, if this number leaves no doubt of it."""
    point, comma = cell.rfind("."), cell.rfind(",")
    if point == comma or _EITHER.fullmatch(cell):
        return ""
    last, other = (".", ",") if point > comma else (",", ".")
    return other if cell.count(last) > 1 else last
