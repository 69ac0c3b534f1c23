"""This module makes the points of a sweep: a grid, a sample that fills the feasible set, both, or a given list."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from agps.errors import ProblemError
from agps.problem.constraints import NamedRow
from agps.problem.coordinates.region import ROUNDING
from agps.problem.coordinates.scales import OPEN_BOUND
from agps.problem.coordinates.space import Space, hit_and_run
from agps.problem.exact import Floats, as_meant
from agps.problem.reading import checks
from agps.problem.variables import Choice, Variable
from agps.text import only_match

MOST_POINTS = 1_000_000  # each takes about 2 kB of memory
BATCH = 1024  # a power of two, as Sobol's sequence needs
BARREN_BATCHES = 20  # batches without a new point, after which the space is taken to have no more
LEAST_YIELD = 1 / 100  # of a box round the feasible set, under which random walks take over
CELLS = 10**5  # to the narrowest range at least, so that values are short but all differ
FARTHEST = 1e15  # first steps; a bound beyond that stands for none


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
    """Return a point for each label, so that the results line up with the list.

    A variable without a column stays at its start.
    """
    _check_size({"points": len(labels)}, None)
    table = np.tile(space.x(space.origin), (len(labels), 1))
    for at, (variable, choices) in enumerate(zip(space.variables, space.choices, strict=True)):
        for row, value in enumerate(columns.get(variable.name, ())):
            if value is None:
                raise ProblemError(f"{labels[row]} has no value for {variable.name!r}; give it one")
            if choices and value not in choices:
                value = value if (meant := only_match(value, choices)) is None else meant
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
    """Tell which points break a row by more than rounding, so that a point that was meant to lie on it passes."""
    sums, rounding = points @ row.coefficients, ROUNDING * (np.abs(points) @ np.abs(row.coefficients))
    return (sums < row.lower - rounding) | (sums > row.upper + rounding)


class Axis:
    """An Axis is one variable of a grid. Its size is known before its values are made, since those may be too many."""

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
        """Return the values as x holds them."""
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
    """Check a value that is given for a variable, and return it as x holds it: a choice becomes its index."""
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


def sample_points(space: Space, count: int, seed: int) -> list[tuple[float, ...]]:
    """Return `count` feasible points, or fewer if the space has no more. A larger sample begins with the smaller."""
    if not space.dimension:
        return [space.x(space.origin)]
    lower, upper = _box(space)
    cells = CELLS * 10 ** max(int(np.ceil(-np.log10(max((upper - lower).min(), 1e-9)))), 0)
    points: dict[tuple[float, ...], None] = {}
    idle = 0
    for batch in _batches(space, lower, upper, np.random.default_rng(seed)):
        before = len(points)
        for point in filter(None, (space.lattice.place(z, cells) for z in batch)):
            points[space.x(point)] = None
            if len(points) == count:
                return list(points)
        if (idle := idle + 1 if len(points) == before else 0) == BARREN_BATCHES:
            break
    return list(points) or [space.x(space.origin)]


def _batches(space: Space, lower: Floats, upper: Floats, random: np.random.Generator) -> Iterator[Floats]:
    """Yield batches of feasible places: from Sobol's sequence, or from random walks if too few of that are feasible."""
    from scipy.stats import qmc

    notches = np.array([float(space.lattice.grid_spacing.get(axis, 0)) for axis in range(space.dimension)])
    discrete, sobol = notches > 0, qmc.Sobol(space.dimension, rng=random)

    def rounded(places: Floats) -> Floats:
        places[:, discrete] = np.round(places[:, discrete] / notches[discrete]) * notches[discrete]
        return np.asarray(np.unique(places, axis=0, return_index=True)[1])

    for drawn in itertools.count():
        # Half a notch beyond each end gives a discrete variable's ends the same chance as its other values.
        places = lower - notches / 2 + sobol.random(BATCH) * (upper - lower + notches)
        distinct = np.sort(rounded(places))
        inside = np.all(places @ space.region.normals.T <= space.region.limits + 1e-9, axis=1)
        if not drawn and inside.mean() < LEAST_YIELD:
            break
        yield places[distinct[inside[distinct]]]
    while True:
        places = hit_and_run(space, lower, upper, BATCH, random)
        yield places[np.sort(rounded(places))] if discrete.all() else places


def _box(space: Space) -> Floats:
    """Return the least and the greatest of each coordinate, which rows may bound as well as bounds."""
    from scipy.optimize import linprog

    region, near = space.region, np.abs(space.region.limits) < FARTHEST
    box = np.array([[-np.inf], [np.inf]]) * np.ones(space.dimension)
    for normal, limit, axis in zip(region.normals, region.limits, region.axis_of_row, strict=True):
        if axis is not None and abs(limit) < FARTHEST:
            box[int(normal[axis] > 0), axis] = limit * normal[axis]
    for side, axis in () if region.is_box else np.ndindex(box.shape):
        slope = np.eye(1, space.dimension, axis)[0] * (1 - 2 * side)
        if (found := linprog(slope, region.normals[near], region.limits[near], bounds=(None, None))).success:
            box[side, axis] = found.x[axis]
    if not np.isfinite(box).all() or any(each.log and each.bounds[0] <= 0 for each in space.variables):
        name = max(space.variables, key=lambda each: np.inf if each.log and not each.bounds[0] else np.ptp(each.bounds))
        raise ProblemError(
            f"a sample fills the bounds, but {name.name!r} has no end; give it a lower and an upper bound"
            f"{' above zero' * name.log}, or equal ones to fix it"
        )
    return np.asarray(box)
