"""The values that a grid gives each of its variables."""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from numbers import Integral
from typing import Any

from agps.errors import ProblemError
from agps.problem.coordinates.scales import OPEN_BOUND
from agps.problem.coordinates.space import Space
from agps.problem.exact import as_meant
from agps.problem.reading import checks
from agps.problem.variables import Choice, Variable


class Axis:
    """One variable of a grid. Its size is known before its values are made, since those may be too many."""

    def __init__(self, variable: Variable, choices: Sequence[Choice], given: Any) -> None:
        self.name, self._variable, self._choices = variable.name, variable, choices
        self._label = f"grid[{variable.name!r}]"
        self._listed: list[float] | None = None
        if isinstance(given := checks.bare(self._label, given), Integral) and not isinstance(given, bool):
            self.size = self._read_count(int(given))
        else:
            entries = checks.sequence(self._label, given, "a whole count, or a list of values")
            self._listed = list(dict.fromkeys(read_value(variable, choices, each, self._label) for each in entries))
            self.size = len(self._listed)
        if not self.size:
            raise ProblemError(f"{self._label} is empty; give at least one value")

    def values(self) -> list[float]:
        """As x holds them."""
        if self._listed is not None:
            return self._listed
        shares = (Fraction(index, max(self.size - 1, 1)) for index in range(self.size))
        return list(dict.fromkeys(map(self._at, shares)))

    def _read_count(self, count: int) -> int:
        (lower, upper), spacing = self._variable.bounds, self._variable.spacing
        if count < 2:
            raise ProblemError(f"{self._label} is the count {count}; give at least 2, or a list such as [{count}]")
        if count < len(self._choices):
            raise ProblemError(
                f"{self._label} is the count {count}, but its {len(self._choices)} choices have no order to span; "
                f"list those to try, or give {len(self._choices)} for all"
            )
        if max(-lower, upper) >= OPEN_BOUND or (self._variable.log and not lower):
            above = " above zero" * self._variable.log
            raise ProblemError(
                f"{self._label} is a count, which spans the bounds; give the variable two bounds{above}, or list its "
                "values"
            )
        if spacing:
            return min(count, round((as_meant(upper) - as_meant(lower)) / spacing) + 1)
        return min(count, len(self._own_values)) if self._own_values else count if lower < upper else 1

    @property
    def _own_values(self) -> list[float]:
        lower, upper = self._variable.bounds
        return [float(each) + 0.0 for each in self._variable.values or () if lower <= each <= upper]

    def _at(self, share: Fraction) -> float:
        lower, upper = self._variable.bounds
        if share in (0, 1):
            return (lower, upper)[int(share)] + 0.0
        if listed := self._own_values:
            return listed[round(share * (len(listed) - 1))]
        if self._variable.log:  # with as many digits as a search has, so that they share results
            return float(f"{10 ** ((1 - share) * math.log10(lower) + share * math.log10(upper)):.14g}")
        value = (1 - share) * as_meant(lower) + share * as_meant(upper)
        return _on_notch(self._variable, value) if self._variable.spacing else float(value)


def read_value(variable: Variable, choices: Sequence[Choice], entry: Any, label: str) -> float:
    """As x holds it."""
    lower, upper = variable.bounds
    if choices:
        if (entry := checks.bare(label, entry)) not in choices:
            fix = checks.suggestion(entry, map(str, choices))
            raise ProblemError(f"{label} has {checks.shown(entry)}, which is no choice; {fix}")
        return float(choices.index(entry))
    value = checks.number(f"a value in {label}", entry)
    if not variable.admits(value):
        raise ProblemError(f"{label} has {value:g}, but the variable takes {variable.kind}; mend the value")
    value = _on_notch(variable, as_meant(value)) if variable.spacing else value
    # A range of floats may overshoot its end by a few bits.
    value = next((bound for bound in (lower, upper) if math.isclose(value, bound, rel_tol=1e-12)), value)
    if not lower <= value <= upper:
        raise ProblemError(
            f"{label} has {value:.12g}, outside its bounds [{lower:g}, {upper:g}]; drop it, or widen the bounds"
        )
    return value


def _on_notch(variable: Variable, value: Fraction) -> float:
    start, spacing = as_meant(variable.start), variable.spacing or 1
    return float(start + round((value - start) / spacing) * spacing)


def read_grid(grid: Any, space: Space) -> list[Axis]:
    if not isinstance(grid, Mapping) or not grid:
        raise ProblemError(
            f"grid is {checks.shown(grid)}; give a count or a list of values by variable, as in "
            f"{{{space.names[0]!r}: 5}}"
        )
    for name in grid:
        if name not in space.names:
            raise ProblemError(f"grid has {name!r}, which is no variable; {checks.suggestion(name, space.names)}")
    places = map(space.names.index, grid)
    return [Axis(space.variables[at], space.choices[at], grid[space.names[at]]) for at in places]
