"""This module checks single values, for both the Python interface and the problem file."""

import difflib
import math
import reprlib
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.reading.foreign import has_unit, plain, pure_number


def shown(value: object) -> str:
    """Return a repr short enough for a message."""
    if isinstance(value, np.ndarray | np.generic) and not has_unit(value):
        value = value.tolist()
    short = reprlib.Repr()
    short.maxstring = short.maxother = 80
    return short.repr(value)


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def bare(name: str, value: Any) -> Any:
    """Return any library's array as NumPy's, or as a number if it has no axes. A unit or a masked entry is refused."""
    if isinstance(value, float | int | str | list | tuple):
        return value
    if has_unit(value):
        if (pure := pure_number(value)) is None:
            raise ProblemError(
                f"{name} is {shown(value)}, but agps converts no units; give plain numbers in the unit that the "
                "simulation expects, as with .m_as(unit) or .to_value(unit)"
            )
        value = pure
    if not isinstance(value := plain(value), np.ndarray):
        return value
    if np.any(getattr(value, "mask", False)):
        raise ProblemError(f"{name} has a masked entry, which has no value; fill it in, as with .filled(value)")
    return np.asarray(value) if value.ndim else np.asarray(value).item()


def number(name: str, value: Any, *, infinite: bool = False) -> float:
    if not is_number(value := bare(name, value)):
        raise ProblemError(f"{name} is {shown(value)}; give a number")
    try:
        converted = float(value)
    except OverflowError:
        raise ProblemError(f"{name} is too large for a float; give a smaller number") from None
    if math.isnan(converted) or (math.isinf(converted) and not infinite):
        raise ProblemError(f"{name} is {converted}; give a finite number")
    return converted + 0.0  # -0.0 and 0.0 are one point


def positive(name: str, value: Any, *, infinite: bool = False) -> float:
    converted = number(name, value, infinite=infinite)
    if converted <= 0:
        raise ProblemError(f"{name} is {shown(value)}; give a number above zero")
    return converted


def whole(name: str, value: Any, *, least: int, most: float = math.inf) -> int:
    if not is_number(value := bare(name, value)) or not (isinstance(value, Integral) or float(value).is_integer()):
        raise ProblemError(f"{name} is {shown(value)}; give a whole number")
    if value < least:
        raise ProblemError(f"{name} is {value}; give at least {least}")
    if value > most:
        raise ProblemError(f"{name} is {value}; give at most {most}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value := bare(name, value), bool | np.bool_):
        raise ProblemError(f"{name} is {shown(value)}; give true or false")
    return bool(value)


def text(name: str, value: Any) -> str:
    if not isinstance(value, str) or not value:
        raise ProblemError(f"{name} is {shown(value)}; give a non-empty string")
    return value


def sequence(name: str, value: Any, wanted: str) -> list[Any]:
    """Return the items of an ordered collection. Text, sets and mappings would be misread as one."""
    if isinstance(value := bare(name, value), np.ndarray):
        value = value.tolist()
    if isinstance(value, str | bytes | Mapping | set | frozenset) or not isinstance(value, Iterable):
        raise ProblemError(f"{name} is {shown(value)}; give {wanted}")
    return list(value)


def bare_fields(instance: object, label: str, *names: str) -> None:
    """Replace these fields of a frozen dataclass with what `bare` makes of them."""
    for name in names:
        object.__setattr__(instance, name, bare(f"{name} of {label}", getattr(instance, name)))


def interval(name: str, lower: Any, upper: Any) -> tuple[float, float]:
    """Return a checked pair of limits as floats. None is an open end, and becomes infinite."""
    low = -math.inf if lower is None else number(f"lower of {name}", lower, infinite=True)
    high = math.inf if upper is None else number(f"upper of {name}", upper, infinite=True)
    if low > high or low == math.inf or high == -math.inf:
        raise ProblemError(f"{name} has lower {low} and upper {high}, so no value fits; give lower <= upper")
    return low, high


def suggestion(word: object, choices: Iterable[str]) -> str:
    """Return the likely fix for a word that is not among the choices."""
    by_lowercase = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lowercase, n=1)
    if close:
        return f"did you mean {by_lowercase[close[0]]!r}?"
    listed = list(by_lowercase.values())
    return "choose from " + ", ".join(listed[:20]) + ", ..." * (len(listed) > 20) if listed else "there are none"
