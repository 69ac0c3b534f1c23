"""The column that a user means by a header or a number."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

from agps.tables.faults import TableError

_UNIT = re.compile(r"\s*(?:\[[^\]]*\]|\s\([^)]*\))\Z")


def place_of(column: str | int, headers: Sequence[Sequence[str]]) -> int:
    """Its index. `headers` are the rows that may name the columns, the likeliest first, and all of full width."""
    names = headers[0]
    if isinstance(column, int):
        if not 1 <= column <= len(names):
            raise TableError(f"has no column {column}; give a header, or a number from 1 to {len(names)}")
        return column - 1
    # The closest spelling goes first, since t and T [K] may stand side by side.
    spellings: list[Callable[[str], str]] = [_spaced, str.casefold, _as_words]
    for row in headers:
        wanted, whole, bare = column, list(row), [_UNIT.sub("", _spaced(name)) for name in row]
        for spelling in spellings:
            wanted, whole, bare = spelling(wanted), list(map(spelling, whole)), list(map(spelling, bare))
            for cells in (whole, bare):
                places = [place for place, cell in enumerate(cells) if cell and cell == wanted]
                if len(places) > 1:
                    numbers = " or ".join(str(place + 1) for place in places)
                    raise TableError(f"has several columns called {column!r}; give its number instead, {numbers}")
                if places:
                    return places[0]
    if not any(names):
        raise TableError(
            f"has no header with one name for each of its {len(names)} columns, so none is called {column!r}; "
            "add one, or give the column's number"
        )
    close = difflib.get_close_matches(column, names, n=1, cutoff=0.75)
    listed = ", ".join([repr(name) for name in names if name][:20])
    raise TableError(f"has no column {column!r}; {f'did you mean {close[0]!r}?' if close else f'choose from {listed}'}")


def _spaced(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split())


def _as_words(name: str) -> str:
    return re.sub(r"(?<=\w)[-_ ]+(?=\w)|\s+", "", name)
