"""The place in a text where a number is expected, and what was found there."""

from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from agps_subprocess import scanning

Value = float | NDArray[np.float64]
REACH = 2000  # characters, which is more than any float has digits


class Place(NamedTuple):
    before: str
    text: str
    """From the number on."""
    offset: int
    """In the file."""

    @classmethod
    def at(cls, text: str, start: int, offset: int = 0) -> Self:
        return cls(text[max(start - 400, 0) : start], text[start : start + REACH], offset + start)

    @property
    def line(self) -> str:
        return scanning.line_at(self.before + self.text, len(self.before))


class UnreadableError(Exception):
    """The text is worded to follow the name of the file."""

    @classmethod
    def at(cls, place: Place, advice: str = "") -> Self:
        return cls(f"has no number that can be read safely in {place.line!r}" + f"; {advice}" * bool(advice))


class AbsentError(UnreadableError):
    """The text that leads to the output is not in this file."""


class TooManyError(Exception):
    """There are more numbers than the simulation has room for."""


class Reading(NamedTuple):
    place: Place
    value: float
    length: int


class Finding(NamedTuple):
    """An output, and the text that it was read from."""

    value: Value
    path: Path
    offset: int
    text: str
    line: int = 0
    """Its number, where that is known in place of the offset."""
