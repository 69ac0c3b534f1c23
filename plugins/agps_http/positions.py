"""Where the named outputs are in a UM-Bridge model's output vectors, whose sizes may change with the config."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from agps import ProblemError
from agps.plugin import MAX_NUMBERS, checks

SPAN_KEYS = ("vector", "start", "stop")


@dataclass(frozen=True)
class Span:
    """An array: a vector, or a slice of it."""

    vector: int
    start: int | None = None
    stop: int | None = None


Position = int | tuple[int, int] | Span
"""A count across all vectors; a vector and a place in it; or a span. Negative numbers count from the end."""


class Positions:
    def __init__(self, outputs: Mapping[str, Any] | None) -> None:
        if outputs is not None and not (isinstance(outputs, Mapping) and outputs):
            raise ProblemError(f"outputs is {checks.shown(outputs)}; give names and positions, as {{ cost = 0 }}")
        self._named = outputs is not None
        self._positions = {
            checks.text("a name in outputs", name): _read(f"outputs.{name}", position)
            for name, position in (outputs or {"cost": 0}).items()
        }

    @property
    def fingerprint(self) -> str:
        return repr(sorted(self._positions.items()))

    def pick(self, vectors: Sequence[Sequence[Any]]) -> dict[str, Any]:
        sizes = [len(vector) for vector in vectors]
        places = {name: _place(position, sizes) for name, position in self._positions.items()}
        return {name: vectors[place[0]][place[1]] for name, place in places.items() if place}

    def fit(self, sizes: list[int]) -> bool:
        return all(_place(position, sizes) for position in self._positions.values())

    def check(self, sizes: list[int], model: str) -> None:
        if not self.fit(sizes) or (sum(sizes) > 1 and not self._named):
            raise ProblemError(
                f"model {model!r} gives {sum(sizes)} output values, in vectors of sizes {sizes}; name those you need "
                "by their positions from 0, as outputs = { cost = 0 }, or by vector and place, as { cost = [0, -1] }. "
                "A whole vector is an array: { stress = { vector = 0 } }"
            )

    def check_count(self, sizes: list[int], model: str) -> None:
        picked = self.pick([range(size) for size in sizes]).values()
        if (count := sum(len(each) if isinstance(each, range) else 1 for each in picked)) > MAX_NUMBERS:
            raise ProblemError(
                f"outputs takes {count:,} numbers from model {model!r}, but one simulation may give {MAX_NUMBERS:,}; "
                "take only a part of a vector, with start and stop"
            )

    def hold(self, counted: list[int], sizes: list[int]) -> bool:
        """Whether positions that were counted in vectors of some sizes surely mean the same in those of others."""
        return not self._in_doubt(counted, sizes)

    def shifted(self, counted: list[int], sizes: list[int], model: str) -> ProblemError:
        name = self._in_doubt(counted, sizes)[0]
        return ProblemError(
            f"the output sizes of model {model!r} change with the config, from {counted} to {sizes}, so "
            f"outputs.{name} = {self._positions[name]} may not be the same value in both; give its vector and its "
            f"place in that, as {name} = {list(_place(self._positions[name], counted) or (0, 0))}. "
            "A negative place counts from the end"
        )

    def _in_doubt(self, counted: list[int], sizes: list[int]) -> list[str]:
        def is_sure(position: Position) -> bool:
            if not isinstance(position, int):
                return True
            place = _place(position, counted)
            if place is None or place != _place(position, sizes):
                return False
            vector, index = place  # in a vector that has grown, only the first place is still known
            return counted[vector] == sizes[vector] or (index == 0 and counted[vector] > 1)

        return [name for name, position in self._positions.items() if not is_sure(position)]


def _read(label: str, position: object) -> Position:
    if isinstance(position, Mapping):
        if unknown := [key for key in position if key not in SPAN_KEYS]:
            raise ProblemError(f"{label} has the key {unknown[0]!r}; {checks.suggestion(str(unknown[0]), SPAN_KEYS)}")
        if "vector" not in position or not all(type(number) is int for number in position.values()):
            raise ProblemError(f"{label} is {checks.shown(position)}; give whole numbers, as {{ vector = 1 }}")
        return Span(**position)
    if not isinstance(position, list | tuple):
        return checks.whole(label, position, least=0)
    if len(position) != 2 or not all(type(number) is int for number in position):
        raise ProblemError(f"{label} is {checks.shown(position)}; give a position, or a vector and a place as [1, 0]")
    return position[0], position[1]


def _place(position: Position, sizes: list[int]) -> tuple[int, int | slice] | None:
    if isinstance(position, Span):
        if not -len(sizes) <= position.vector < len(sizes):
            return None
        fits = all(abs(end or 0) <= sizes[position.vector] for end in (position.start, position.stop))
        return (position.vector, slice(position.start, position.stop)) if fits else None
    if isinstance(position, tuple):
        vector, index = position
        return position if -len(sizes) <= vector < len(sizes) and -sizes[vector] <= index < sizes[vector] else None
    for vector, size in enumerate(sizes):
        if position < size:
            return vector, position
        position -= size
    return None
