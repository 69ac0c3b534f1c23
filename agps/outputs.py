"""This module holds a simulation's outputs by name: numbers and arrays. Long arrays stay on disk until read."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

ROUNDING = 1e-9  # the share by which equal simulations may differ, as when threads sum in another order
MAX_NUMBERS = 2_000_000  # in all the outputs of one simulation

Array = NDArray[np.float64]
Outputs = Mapping[str, Any]
"""Each output is a float, or an array of floats with one dimension."""


class Shelved(NamedTuple):
    """A Shelved stands for an array on disk, and knows enough about it to judge a limit."""

    key: str
    size: int
    least: float
    greatest: float
    load: Callable[[], Array]
    parts: Sequence[Any] = ()  # the entries that it is joined from; it then has no key


class LazyOutputs(Mapping[str, Any]):
    """LazyOutputs are outputs that hold arrays. Each look-up of a shelved array reads it from disk."""

    def __init__(self, entries: Mapping[str, float | Array | Shelved]) -> None:
        self.entries = entries

    def __getitem__(self, name: str) -> Any:
        entry = self.entries[name]
        return entry.load() if isinstance(entry, Shelved) else entry

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping) or self.keys() != other.keys():
            return False
        return all(np.array_equal(self[name], other[name], equal_nan=True) for name in self)

    def __repr__(self) -> str:
        sizes = sizes_of(self)
        shown = (f"{name!r}: {f'<{sizes[name]} numbers>' if name in sizes else self[name]}" for name in self)
        return f"{{{', '.join(shown)}}}"

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyOutputs, (dict(self),)


def entries_of(outputs: Outputs) -> Mapping[str, Any]:
    """Return the outputs as they are held, so that nothing is loaded."""
    return outputs.entries if isinstance(outputs, LazyOutputs) else outputs


def from_entries(entries: dict[str, Any]) -> Outputs:
    return LazyOutputs(entries) if any(map(is_array, entries.values())) else entries


def joined(parts: Sequence[Any]) -> Array | Shelved:
    """Concatenate numbers and arrays into one array. Shelved parts are read only when the whole is."""

    def load() -> Array:
        whole = np.hstack([each.load() if isinstance(each, Shelved) else each for each in parts], dtype=float)
        whole.flags.writeable = False
        return whole

    if not any(isinstance(each, Shelved) for each in parts):
        return load()
    ends = np.array([_extremes(each) for each in parts if getattr(each, "size", 1)])
    size = sum(getattr(each, "size", 1) for each in parts)
    return Shelved("", size, float(ends[:, 0].min()), float(ends[:, 1].max()), load, parts)


def is_array(entry: object) -> bool:
    return isinstance(entry, np.ndarray | Shelved)


def numbers_of(outputs: Outputs) -> dict[str, float]:
    """Return the outputs that are single numbers."""
    return {name: entry for name, entry in entries_of(outputs).items() if not is_array(entry)}


def sizes_of(outputs: Outputs) -> dict[str, int]:
    """Return the length of each array."""
    return {name: entry.size for name, entry in entries_of(outputs).items() if is_array(entry)}


def extremes_of(outputs: Outputs, name: str) -> tuple[float, float]:
    """Return the least and the greatest number in an output. Both are NaN if it holds a NaN, or nothing."""
    return _extremes(entries_of(outputs)[name])


def _extremes(entry: Any) -> tuple[float, float]:
    if isinstance(entry, Shelved):
        return entry.least, entry.greatest
    if isinstance(entry, np.ndarray):
        return (float(entry.min()), float(entry.max())) if entry.size else (math.nan, math.nan)
    return entry, entry


def differing(these: Outputs, those: Outputs) -> set[str]:
    """Return the names among `these` whose values `those` do not repeat."""
    return {name for name, value in these.items() if name not in those or not _repeats(value, those[name])}


def _repeats(value: Any, other: Any) -> bool:
    """Tell whether two values agree but for rounding, which in an array is that of its largest element."""
    size = np.abs(value).max(initial=0, where=np.isfinite(value))
    return np.shape(value) == np.shape(other) and np.allclose(value, other, 0, ROUNDING * size, equal_nan=True)
