"""The points of a sweep: a grid, a sample, a sample at each point of a grid, or a given list."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agps.errors import ProblemError
from agps.problem.constraints import NamedRow
from agps.problem.coordinates.region import ROUNDING
from agps.problem.coordinates.space import Space
from agps.problem.designs.grids import read_grid, read_value
from agps.problem.designs.samples import sample_points
from agps.problem.exact import Floats
from agps.problem.reading import checks
from agps.text import loosely

MOST_POINTS = 1_000_000  # each takes about 2 kB of memory


class Design(NamedTuple):
    points: list[tuple[float, ...]]
    warnings: list[str]


def read_design(space: Space, rows: Sequence[NamedRow], grid: Any, sample: Any, seed: int) -> Design:
    if grid is None and sample is None:
        raise ProblemError(
            f"there is nothing to sweep; give a grid such as {{{space.names[0]!r}: 5}}, the size of a sample, or points"
        )
    axes = [] if grid is None else read_grid(grid, space)
    count = None if sample is None else checks.whole("sample", sample, least=1)
    _check_size({axis.name: axis.size for axis in axes}, count)
    bases = sample_points(space, count, seed) if count else [space.x(space.origin)]
    warnings = [f"only {len(bases)} different points were found for the sample"] if len(bases) < (count or 0) else []
    if not axes:
        return Design(bases, warnings)

    places = [space.names.index(axis.name) for axis in axes]
    points: dict[tuple[float, ...], None] = {}
    for values, base in itertools.product(itertools.product(*(axis.values() for axis in axes)), bases):
        x = list(base)
        for at, value in zip(places, values, strict=True):
            x[at] = value
        points[tuple(x)] = None
    table = np.array(list(points) if rows else [])
    broken = {row.label: outside for row in rows if (outside := _breaks(row, table)).any()}
    if not broken:
        return Design(list(points), warnings)
    kept = list(itertools.compress(points, ~np.any([_breaks(row, table) for row in rows], axis=0)))
    which = " or ".join(list(broken)[:4])
    if not kept:
        raise ProblemError(
            f"all {len(points):,} points of the grid break {which}; put all the variables of that constraint on the "
            "grid, with values that can meet it, or use a sample alone, which keeps inside"
        )
    left_out = f"{len(points) - len(kept):,} of the grid's {len(points):,} points break {which}, and are left out"
    return Design(kept, [*warnings, left_out])


def listed_points(
    space: Space, rows: Sequence[NamedRow], columns: Mapping[str, Sequence[Any]], labels: Sequence[str]
) -> list[tuple[float, ...]]:
    """One for each label, so that the results line up with the list. A variable without a column stays at its start."""
    _check_size({"points": len(labels)}, None)
    table = np.tile(space.x(space.origin), (len(labels), 1))
    for at, (variable, choices) in enumerate(zip(space.variables, space.choices, strict=True)):
        for row, value in enumerate(columns.get(variable.name, ())):
            if value is None:
                raise ProblemError(f"{labels[row]} has no value for {variable.name!r}; give it one")
            if choices and value not in choices:
                alike = [each for each in choices if loosely(each) == loosely(value)]
                value = alike[0] if len(alike) == 1 else value
            table[row, at] = read_value(variable, choices, value, f"{labels[row]} for {variable.name!r},")
    for constraint in (each for each in rows if _breaks(each, table).any()):
        label = labels[_breaks(constraint, table).argmax()]
        raise ProblemError(f"{label} breaks {constraint.label}; drop that point, or the constraint")
    return list(map(tuple, table.tolist()))


def _check_size(sizes: dict[str, int], sample: int | None) -> None:
    if (size := math.prod(sizes.values()) * (sample or 1)) <= MOST_POINTS:
        return
    factors = [f"{count:,} of {name}" for name, count in sizes.items()] + [f"a sample of {sample:,}" if sample else ""]
    parts = list(filter(None, factors))
    shown = f"{size:,}" if size < 10**18 else f"about 1e{math.log10(size):.0f}"
    raise ProblemError(
        f"the sweep has {shown} points ({' times '.join(parts[:8])}{' ...' * (len(parts) > 8)}), but the most is "
        f"{MOST_POINTS:,}; give fewer values, or a sample of a few hundred points in place of a grid"
    )


def _breaks(row: NamedRow, points: Floats) -> Any:
    """Up to the rounding of its terms, so that a point that was meant to lie on it does."""
    sums, rounding = points @ row.coefficients, ROUNDING * (np.abs(points) @ np.abs(row.coefficients))
    return (sums < row.lower - rounding) | (sums > row.upper + rounding)
