"""This module does exact rational arithmetic, so that a point reached by two paths is one point."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from operator import mul

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = tuple[int, ...]


def as_written(value: float) -> Fraction:
    """Return the shortest decimal that reads back as `value`: 0.1 is one tenth."""
    return Fraction(repr(float(value)))


def as_meant(value: float | Fraction) -> Fraction:
    """Return the simple fraction that `value` is a rounding of: 0.1 + 0.2 is 3/10, and 1 / 3 a third."""
    if isinstance(value, Fraction | int):
        return Fraction(value)
    decimal = Fraction(f"{value:.15g}")
    if decimal.denominator <= 10**9 and len(str(decimal.numerator).strip("-0")) < 13:
        return decimal
    simple = Fraction(value).limit_denominator(10**4)
    near = (each for each in (simple, decimal) if abs(float(each) - value) <= 4 * math.ulp(value))
    return next(near, as_written(value))


@dataclass(frozen=True, slots=True)
class Vector:
    """A Vector is a rational vector in lowest terms: a point or a direction in search coordinates."""

    numerators: Integers
    denominator: int = 1

    @classmethod
    def of(cls, values: Iterable[Fraction | float]) -> "Vector":
        fractions = [as_meant(value) for value in values]
        common = math.lcm(*(value.denominator for value in fractions))
        return cls(tuple(value.numerator * (common // value.denominator) for value in fractions), common)

    @classmethod
    def reduced(cls, numerators: Sequence[int], denominator: int) -> "Vector":
        common = math.gcd(denominator, *numerators) * (1 if denominator > 0 else -1)
        return cls(tuple([value // common for value in numerators]), denominator // common)

    @classmethod
    def rounded(cls, values: Floats, cells: int) -> "Vector":
        """Return the nearest vector of the lattice with `cells` to the unit."""
        return cls.reduced([round(value * cells) for value in values.tolist()], cells)

    @classmethod
    def unit(cls, index: int, size: int) -> "Vector":
        return cls((0,) * index + (1,) + (0,) * (size - index - 1))

    def __add__(self, other: "Vector") -> "Vector":
        common = math.lcm(self.denominator, other.denominator)
        ours, theirs = common // self.denominator, common // other.denominator
        pairs = zip(self.numerators, other.numerators, strict=True)
        return Vector.reduced([a * ours + b * theirs for a, b in pairs], common)

    def __neg__(self) -> "Vector":
        return Vector(tuple([-value for value in self.numerators]), self.denominator)

    def __sub__(self, other: "Vector") -> "Vector":
        return self + -other

    def __mul__(self, factor: Fraction | int) -> "Vector":
        top = factor.numerator
        return Vector.reduced([value * top for value in self.numerators], self.denominator * factor.denominator)

    def __matmul__(self, other: "Vector") -> Fraction:
        return Fraction(dot(self.numerators, other.numerators), self.denominator * other.denominator)

    def __len__(self) -> int:
        return len(self.numerators)

    def __getitem__(self, index: int) -> Fraction:
        return Fraction(self.numerators[index], self.denominator)

    def __iter__(self) -> Iterator[Fraction]:
        return (Fraction(value, self.denominator) for value in self.numerators)

    def floats(self) -> Floats:
        return np.array([value / self.denominator for value in self.numerators])


def dot(a: Sequence[int], b: Sequence[int]) -> int:
    total: int = sum(map(mul, a, b))
    return total


def primitive(values: Sequence[int]) -> Integers:
    """Return the shortest integer vector that points the same way."""
    common = math.gcd(*values)
    return tuple([value // common for value in values]) if common > 1 else tuple(values)


def cancel(vector: Integers, rate: int, pivot: Integers, pivot_rate: int) -> Integers:
    """Slide `vector` along `pivot` until a row that gives them these rates gives it zero."""
    if not rate:
        return vector
    common = math.gcd(rate, pivot_rate) * (1 if pivot_rate > 0 else -1)
    rate, pivot_rate = rate // common, pivot_rate // common
    return primitive([a * pivot_rate - b * rate for a, b in zip(vector, pivot, strict=True)])


def combination(weights: Sequence[Fraction | int], vectors: Sequence[Vector]) -> Vector:
    """Return the sum of weight * vector, reduced once rather than after each term."""
    terms = [(weight, vector) for weight, vector in zip(weights, vectors, strict=True) if weight]
    if not terms:
        return vectors[0] * 0
    common = math.lcm(*(weight.denominator * vector.denominator for weight, vector in terms))
    factors = [weight.numerator * (common // (weight.denominator * vector.denominator)) for weight, vector in terms]
    columns = zip(*(vector.numerators for _, vector in terms), strict=True)
    return Vector.reduced([dot(factors, column) for column in columns], common)
