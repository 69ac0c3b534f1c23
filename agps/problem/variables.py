"""This module defines design variables, and the values that each kind can take."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from fractions import Fraction
from numbers import Integral
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.exact import as_meant
from agps.problem.reading import checks

MAX_VARIABLES = MAX_CHOICES = 1000
BY_ELEMENT = "start", "lower", "upper", "step", "was"
Choice = str | float


@dataclass(frozen=True)
class Variable:
    """A Variable is one named design variable, with its start and bounds. Equal bounds fix it, at no cost in runs.

    It is continuous unless it has one of these: `integer`; `grid`, the spacing of its values from `lower` or else
    from zero; `values`, a list of the numbers that it may take; `log`, for steps that are factors; `choices`, a
    list of texts in no order, of which `start` is one. `step` is the size of the search's first move along it.

    For a variable that is new to a study, `was` gives its value in the stored results, which then stay in use.

    With an array as its `start`, or with a `size`, it is an array: "t" stands for "t[0]", "t[1]" and so on. Its
    `start`, `lower`, `upper`, `step` and `was` are then each one number for all elements, or a list of them.
    """

    name: str
    start: Any
    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    step: Any = None
    integer: bool = False
    grid: float | None = None
    values: Sequence[float] | None = None
    log: bool = False
    choices: Sequence[Choice] | None = None
    was: Any = None
    size: int | None = None

    def __post_init__(self) -> None:
        label = f"variable {checks.text('the name of a variable', self.name)!r}"
        if self.size is not None or (self.choices is None and _is_listed(f"start of {label}", self.start)):
            self._check_array(label)
            return
        if self.was is not None:
            is_text = self.choices is not None and isinstance(self.was, str)
            object.__setattr__(self, "was", str(self.was) if is_text else checks.number(f"was of {label}", self.was))
        if self.choices is not None:
            self._check_choices(label)
            return
        checks.bare_fields(self, label, "start", "lower", "upper", "step", "integer", "grid", "log")
        start = checks.number(f"start of {label}", self.start)
        lower, upper = checks.interval(label, self.lower, self.upper)
        if not lower <= start <= upper:
            raise ProblemError(
                f"{label} starts at {start}, outside its bounds [{lower}, {upper}]; move the start or widen the bounds"
            )
        if self.step is not None:
            checks.positive(f"step of {label}", self.step)
        self._check_kind(label)
        if not self.admits(start):
            raise ProblemError(f"{label} starts at {start}, but takes {self.kind}; start at one of them")

    def _check_array(self, label: str) -> None:
        if self.choices is not None:
            raise ProblemError(f"{label} has both choices and a size; give each its own variable")
        for name in (name for name in BY_ELEMENT if _is_listed(f"{name} of {label}", getattr(self, name))):
            entries = tuple(checks.sequence(f"{name} of {label}", getattr(self, name), "a flat list of numbers"))
            size = len(entries) if self.size is None else self.size
            if len(entries) != size or any(_is_listed(f"{name} of {label}", each) for each in entries):
                raise ProblemError(f"{name} of {label} is {checks.shown(entries)}; give a flat list of {size} numbers")
            object.__setattr__(self, name, entries)
            object.__setattr__(self, "size", size)
        object.__setattr__(self, "size", checks.whole(f"the size of {label}", self.size, least=1, most=MAX_VARIABLES))
        self.elements()

    def elements(self) -> list["Variable"]:
        """Return the elements of an array, or else the variable itself."""
        if self.size is None:
            return [self]
        listed = {name: each for name in BY_ELEMENT if isinstance(each := getattr(self, name), tuple)}
        return [
            replace(self, name=name, size=None, **{field: each[at] for field, each in listed.items()})
            for at, name in enumerate(element_names(self.name, self.size))
        ]

    def _check_choices(self, label: str) -> None:
        for name in ("lower", "upper", "step", "integer", "grid", "values", "log"):
            if getattr(self, name) is not getattr(Variable, name):
                raise ProblemError(f"{label} has both choices and {name}, but choices have no order; leave {name} out")
        entry = f"an entry in the choices of {label}"
        given = checks.sequence(f"choices of {label}", self.choices, "a list of texts")
        choices = tuple(str(each) if isinstance(each, str) else checks.bare(entry, each) for each in given)
        for each in choices:
            if not isinstance(each, str) and not (checks.is_number(each) and math.isfinite(each)):
                raise ProblemError(f"{entry} is {checks.shown(each)}; give a text, in quotes")
        if len(set(choices)) < len(choices) or not 0 < len(choices) <= MAX_CHOICES:
            raise ProblemError(f"choices of {label} is {checks.shown(given)}; give 1 to {MAX_CHOICES}, each once")
        if self.was is not None and self.was not in choices:
            raise ProblemError(f"{label} was {self.was!r}; give one of its choices, {checks.shown(list(choices))}")
        if not (isinstance(self.start, str) or checks.is_number(self.start)) or self.start not in choices:
            raise ProblemError(
                f"{label} starts at {checks.shown(self.start)}; start at one of {checks.shown(list(choices))}"
            )
        object.__setattr__(self, "choices", choices)

    def numbered(self) -> "Variable":
        """Return the variable as the search has it, with choices as their indices."""
        if self.choices is None:
            return self
        return Variable(self.name, self.choices.index(self.start), 0, len(self.choices) - 1, step=1, integer=True)

    def _check_kind(self, label: str) -> None:
        kinds = [name for name in ("integer", "log") if checks.flag(f"{name} of {label}", getattr(self, name))]
        kinds += [name for name in ("grid", "values") if getattr(self, name) is not None]
        if len(kinds) > 1:
            raise ProblemError(
                f"{label} has both {kinds[0]} and {kinds[1]}; give one. A list such as values = [1, 2, 4, 8] "
                "makes whole numbers on a log scale"
            )
        if self.grid is not None:
            checks.positive(f"grid of {label}", self.grid)
        if self.values is not None:
            entry = f"an entry in the values of {label}"
            given = checks.sequence(f"values of {label}", self.values, "a list of numbers")
            listed = [checks.bare(entry, value) for value in given]
            for value in listed:
                checks.number(entry, value)
            object.__setattr__(self, "values", tuple(sorted(set(listed))))
        if self.log and (self.start <= 0 or -math.inf < self.given_bounds[0] < 0):
            raise ProblemError(f"{label} is on a log scale; give it a positive start and no negative bound")

    @property
    def given_bounds(self) -> tuple[float, float]:
        return checks.interval(self.name, self.lower, self.upper)

    @property
    def bounds(self) -> tuple[float, float]:
        """Return the least and the greatest value that the variable can take."""
        if self.choices is not None:
            return self.numbered().bounds
        lower, upper = self.given_bounds
        if self.values is not None:
            allowed = [float(value) for value in self.values if lower <= value <= upper]
            return allowed[0], allowed[-1]
        if spacing := self.spacing:
            lower, upper = (self._inwards(bound, sign * spacing) for bound, sign in ((lower, -1), (upper, 1)))
        return max(lower, 0.0) if self.log else lower, upper

    @property
    def spacing(self) -> Fraction | None:
        return Fraction(1) if self.integer else None if self.grid is None else as_meant(self.grid)

    @property
    def is_whole(self) -> bool:
        """Tell whether the simulator gets the variable as an int."""
        return self.integer or (self.values is not None and all(isinstance(each, Integral) for each in self.values))

    @property
    def kind(self) -> str:
        """Return the values that the variable takes, in words for a message."""
        if self.grid is not None:
            return f"only values {self.grid:g} apart, counted from {self._anchor:g}"
        if self.values is not None:
            return f"only the values {checks.shown(list(self.values))}"
        return "only whole numbers" if self.integer else "only positive numbers" if self.log else "any number"

    def admits(self, value: float) -> bool:
        """Tell whether a value is of the variable's kind, whatever the bounds."""
        if self.values is not None:
            return value in self.values
        if spacing := self.spacing:
            notches = (as_meant(value) - as_meant(self._anchor)) / spacing
            return abs(notches - round(notches)) <= (0 if self.integer else 1e-9)
        return value > 0 or not self.log

    @property
    def _anchor(self) -> float:
        lower = self.given_bounds[0]
        return lower if self.grid is not None and math.isfinite(lower) else 0.0

    def _inwards(self, bound: float, outwards: Fraction) -> float:
        if math.isinf(bound):
            return bound
        start = as_meant(self.start)
        return float(start + math.floor((as_meant(bound) - start) / outwards + Fraction(1, 10**12)) * outwards)


def _is_listed(label: str, value: Any) -> bool:
    return isinstance(checks.bare(label, value), list | tuple | np.ndarray)


def element_names(name: str, size: int) -> list[str]:
    return [f"{name}[{at}]" for at in range(size)]


def by_element(label: str, values: Mapping[Any, Any], sizes: Mapping[str, int]) -> dict[Any, Any]:
    """Return the values with an entry for each element of the arrays in `sizes`. One value may stand for all."""
    entries = {}
    for name, value in values.items():
        if name not in sizes:
            entries[name] = value
            continue
        own, size = f"{name!r} in {label}", sizes[name]
        given = checks.sequence(own, value, "a list") if _is_listed(own, value) else [value] * size
        if len(given) != size:
            raise ProblemError(f"{own} has {len(given)} numbers; give {size}, one for each element")
        for each in (each for each in element_names(name, size) if each in values):
            raise ProblemError(f"{label} has both {name!r} and {each!r}; give the array, or its elements")
        entries |= zip(element_names(name, size), given, strict=True)
    return entries


def flattened(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Return a point by name, with an entry for each element of its arrays."""
    sizes = {name: len(each) for name, each in variables.items() if isinstance(each, np.ndarray) and each.ndim}
    return by_element("the variables", variables, sizes)


def by_name(
    names: Sequence[str], x: Sequence[float], whole: Sequence[bool], choices: Sequence[Sequence[Choice]]
) -> dict[str, Any]:
    """Return a point by name, with whole numbers as ints and choices in place of their indices."""
    return {
        name: listed[int(value)] if listed else int(value) if is_whole else value
        for name, value, is_whole, listed in zip(names, x, whole, choices, strict=True)
    }
