"""One placeholder: its value at a point, and that value as text."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from agps import EvaluationError, ProblemError
from agps.plugin import Expression, checks

_FORMAT = re.compile(
    r"(?P<flags>(?:.?[<>=^])?[-+ ]?z?)#?(?P<zero>0?)(?P<width>[0-9]*)(?P<grouping>[,_]?)"
    r"(?:\.(?P<digits>[0-9]+))?(?P<kind>[a-zA-Z%]?)"
)


@dataclass(frozen=True)
class Field:
    source: str | Expression
    """A name, or a formula."""
    spec: str
    label: str
    """For messages, such as "deck.in, line 2, has {{a:.2f}}"."""
    in_columns: bool = False
    """Whether a width is a limit, as in a file. In an argument nothing can be pushed aside."""
    is_padded: bool = False

    @property
    def names(self) -> frozenset[str]:
        return frozenset([self.source]) if isinstance(self.source, str) else self.source.names

    def value(self, values: Mapping[str, Any]) -> Any:
        try:
            value = values[self.source] if isinstance(self.source, str) else self.source.evaluate(values)
        except EvaluationError as fault:
            raise EvaluationError(f"{self.label}, but {fault}") from None
        if isinstance(value, np.generic | np.ndarray) and not value.ndim:
            value = value.item()
        if isinstance(value, np.ndarray) or (not isinstance(self.source, str) and isinstance(value, list | tuple)):
            raise ProblemError(f"{self.label}, which is a list; give each value its own placeholder")
        return value

    def text(self, values: Mapping[str, Any]) -> str:
        value = self.value(values)
        try:
            if re.search("[1-9][0-9]{4}", self.spec):
                raise ValueError("too wide")
            text = format(value, self.spec)
        except (TypeError, ValueError, OverflowError):
            raise ProblemError(
                f"{self.label}, which cannot format {checks.shown(value)}; try a format like .6e"
            ) from None
        parts = _FORMAT.fullmatch(self.spec) if self.in_columns else None
        if not parts or not parts["width"] or len(text) <= (width := int(parts["width"])):
            return text
        if width == 1 or (not isinstance(value, str) and len(format(type(value)(0), self.spec)) > width):
            return text  # no number fits 1.6e, so that width is a habit and no field
        for shorter in _with_fewer_digits(value, parts):
            if len(shorter) <= width:
                return shorter
        raise EvaluationError(
            f"{self.label}, but {text} does not fit its width of {width} columns; "
            "widen the field, narrow the bounds, or leave out the width if columns do not matter"
        )

    def rounded(self, values: Mapping[str, Any], tolerance: float) -> str | None:
        """The text, if it differs from the value by more than this fraction."""
        value, parts = self.value(values), _FORMAT.fullmatch(self.spec)
        if not self.spec or not parts or not isinstance(value, float):
            return None
        text = self.text(values).strip()
        digits = re.search(r"[0-9][0-9,_]*\.?[0-9]*(?:[eE][-+][0-9]+)?", text)
        written = float(re.sub("[,_]", "", digits[0])) / (100 if parts["kind"] == "%" else 1) if digits else abs(value)
        return text if abs(written - abs(value)) > tolerance * abs(value) else None


def _with_fewer_digits(value: Any, parts: re.Match[str]) -> Iterator[str]:
    """The point always stays, for without it Fortran would supply one of its own."""
    kind = parts["kind"] or ("g" if isinstance(value, float) else "d")
    if isinstance(value, str) or kind not in "eEfFgG":
        return
    for digits in range(min(int(parts["digits"] or 17), 17), -1, -1):
        yield format(value, f"{parts['flags']}#{parts['zero']}{parts['width']}{parts['grouping']}.{digits}{kind}")
