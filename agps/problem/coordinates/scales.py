"""This module maps between each variable's value and w, its distance from the start in first steps."""

import math
from fractions import Fraction

import numpy as np

from agps.errors import ProblemError
from agps.problem.exact import Vector, as_meant, as_written
from agps.problem.variables import Variable

OPEN_BOUND = 1e19  # people write 1e20 for "no bound", which says nothing about scale


class Linear:
    def __init__(self, variable: Variable) -> None:
        self.start, self.step = as_written(variable.start), _first_step(variable)
        self.notch: Fraction | None = None
        """This is the least move in w of a discrete variable."""
        self._lower, self._upper = variable.bounds
        if spacing := variable.spacing:
            notches = max(round(self.step / spacing), 1)
            self.step, self.notch = notches * spacing, Fraction(1, notches)
        self._line = Vector.of([self.start, self.step])

    def value(self, above: int, below: int) -> float:
        """Return the value at w = above / below, rounded once. Only a variable that an equality decides is clipped."""
        start, step = self._line.numerators
        return min(max((start * below + step * above) / (self._line.denominator * below), self._lower), self._upper)

    def locate(self, value: float) -> Fraction:
        w = (as_written(value) - self.start) / self.step
        return round(w / self.notch) * self.notch if self.notch else w


class Logarithmic:
    """On this scale a step is a factor. The default is a tenth of the range's decades, or of one decade."""

    notch = None

    def __init__(self, variable: Variable) -> None:
        self._start, (self._lower, self._upper) = float(variable.start), variable.bounds
        if variable.step is not None:
            decades = math.log1p(variable.step / self._start) / math.log(10)
        else:
            bounded = self._lower > 0 and self._upper < math.inf
            decades = (math.log10(self._upper) - math.log10(self._lower) if bounded else 1) / 10
        self.step = Fraction(f"{decades:.4g}")
        self._exact = {Fraction(0): self._start}
        self._exact |= {self.locate(bound): bound for bound in variable.bounds if 0 < bound < math.inf}

    def value(self, above: int, below: int) -> float:
        if exact := self._exact.get(Fraction(above, below)):
            return exact
        exponent = min(max(math.log10(self._start) + above / below * float(self.step), -307), 308)
        # Fourteen digits keep a last-bit difference between machines out of the cache key.
        return min(max(float(f"{10**exponent:.14g}"), self._lower), self._upper)

    def locate(self, value: float) -> Fraction:
        return as_written(math.log10(value) - math.log10(self._start)) / self.step


class Listed:
    """On this scale, neighbours in the sorted list are one notch apart, however far apart their values are."""

    def __init__(self, variable: Variable) -> None:
        lower, upper = variable.bounds
        self._values = [float(value) + 0.0 for value in variable.values or () if lower <= value <= upper]
        self._first = self._values.index(variable.start)
        self.step = Fraction(max(round(len(self._values) / 10), 1))
        self.notch = 1 / self.step

    def value(self, above: int, below: int) -> float:
        index = self._first + round(self.step * above / below)
        return self._values[min(max(index, 0), len(self._values) - 1)]

    def locate(self, value: float) -> Fraction:
        return (int(np.abs(np.subtract(self._values, value)).argmin()) - self._first) / self.step


Scale = Linear | Logarithmic | Listed


def scale_of(variable: Variable) -> Scale:
    return Listed(variable) if variable.values else Logarithmic(variable) if variable.log else Linear(variable)


def _first_step(variable: Variable) -> Fraction:
    lower, upper = variable.bounds
    if variable.step is None:
        scale = upper - lower if max(-lower, upper) < OPEN_BOUND else abs(variable.start) or 1.0
        return Fraction(f"{scale:.4g}") / 10
    if variable.step < np.spacing(abs(float(variable.start))):
        raise ProblemError(
            f"step of variable {variable.name!r} is {variable.step}, too small to change its start {variable.start}; "
            "give a larger step"
        )
    return as_meant(variable.step)
