"""The place in a text where a number is expected."""

from typing import NamedTuple, Self

from agps_subprocess import scanning

REACH = 2000  # characters, which is more than any float has digits


class Place(NamedTuple):
    before: str
    text: str
    """From the number on."""

    @classmethod
    def at(cls, text: str, start: int) -> Self:
        return cls(text[max(start - 400, 0) : start], text[start : start + REACH])

    @property
    def line(self) -> str:
        return scanning.line_at(self.before + self.text, len(self.before))


class UnreadableError(Exception):
    """The text is worded to follow the name of the file."""

    @classmethod
    def at(cls, place: Place, advice: str = "") -> Self:
        return cls(f"has no number that can be read safely in {place.line!r}" + f"; {advice}" * bool(advice))


class Reading(NamedTuple):
    place: Place
    value: float
    length: int
