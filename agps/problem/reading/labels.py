"""This module puts input with named entries, as in a dict, pandas or xarray, in the order of the variables."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from agps.errors import ProblemError
from agps.problem.reading import checks


def labels_of(value: Any, axis: int = 0) -> list[Hashable] | None:
    """Return the labels along one axis. Return None if there are none, or they only count from zero."""
    if hasattr(type(value), "iloc"):
        index = value.axes[axis] if value.ndim > axis else None
    elif hasattr(type(value), "dims") and hasattr(type(value), "__array__") and not isinstance(value, Mapping):
        index = value.indexes.get(value.dims[axis]) if value.ndim > axis else None
    else:
        return None
    labels = [] if index is None else list(index)
    return None if labels == list(range(len(labels))) else labels


def by_label(name: str, value: Any) -> Any:
    """Return the value as a dict if each of its entries has a text of its own as a label, and else as it is."""
    labels = labels_of(value)
    if labels and all(isinstance(label, str) and label for label in labels) and len(set(labels)) == len(labels):
        return dict(zip(map(str, labels), checks.sequence(name, value, "a list"), strict=True))
    return value


def stand_in_names(count: int) -> list[str]:
    return [f"x{index}" for index in range(count)]


class Order:
    """An Order knows the position of each name. Things that were given no names go by the first labels that are met."""

    def __init__(self, names: Sequence[str], labels: Sequence[Hashable] | None = None, kind: str = "variable") -> None:
        self.names, self._kind = list(names), kind
        self._unnamed = self.names == stand_in_names(len(names))
        self._places: dict[Hashable, int] = {name: place for place, name in enumerate(names)}
        self._labels: list[Hashable] | None = None
        self._adopt(labels)

    def knows(self, labels: Sequence[Hashable] | None) -> bool:
        return bool(labels) and all(label in self._places for label in labels or ())

    def entries(self, name: str, given: Any, wanted: str, missing: object = None) -> list[Any]:
        """Return labelled entries in the order of the names, with `missing` in gaps, and others as they came."""
        if isinstance(given, Mapping):
            return self._placed(name, list(given), list(given.values()), missing)
        return self.arranged(name, labels_of(given), checks.sequence(name, given, wanted), missing)

    def arranged(self, name: str, labels: list[Hashable] | None, entries: list[Any], missing: object) -> list[Any]:
        self._adopt(labels)
        if labels is None or labels == self._labels:
            return entries
        if self.knows(labels) or any(isinstance(label, str) for label in labels):
            return self._placed(name, labels, entries, missing)
        return entries  # such as the row numbers that are left of a filtered table

    def _adopt(self, labels: Sequence[Hashable] | None) -> None:
        if labels and self._unnamed and not self._labels and len(labels) == len(self.names) and not self.knows(labels):
            self._labels = list(labels)
            if len(set(labels)) == len(labels):
                self._places |= {label: place for place, label in enumerate(labels)}

    def _placed(self, name: str, labels: list[Hashable], entries: list[Any], missing: object) -> list[Any]:
        placed: dict[int, Any] = {}
        for label, entry in zip(labels, entries, strict=True):
            if label not in self._places:
                fix = checks.suggestion(label, map(str, self._labels or self.names))
                raise ProblemError(
                    f"{name} names the unknown {self._kind} {label!r}; {fix} (entries with labels go by name, "
                    "and those of a plain list by position)"
                )
            if self._places[label] in placed:
                raise ProblemError(f"{name} has the label {label!r} twice; give each {self._kind} one entry")
            placed[self._places[label]] = entry
        return [placed.get(place, missing) for place in range(len(self.names))]
