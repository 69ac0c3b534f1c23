"""This module makes and checks base direction matrices D̂ (Definition 4.2), which are held as their columns."""

from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.coordinates.region import nonnegative_fit
from agps.problem.exact import Floats, Vector
from agps.problem.reading import checks
from agps.search import constants as c
from agps.search.pattern.geometry import metric_of
from agps.search.state import State

Matrix = Sequence[Sequence[float | Fraction]] | Floats


def coordinate_directions(n: int) -> list[Vector]:
    """Return the 2n directions +e₁, −e₁, …, +eₙ, −eₙ."""
    units = (Vector.unit(axis, n) for axis in range(n))
    return [direction for unit in units for direction in (unit, -unit)]


def minimal_directions(n: int) -> list[Vector]:
    """Return the n + 1 directions e₁, …, eₙ and minus their sum."""
    return [*(Vector.unit(axis, n) for axis in range(n)), Vector((-1,) * n)]


def read_base_directions(given: Matrix | Callable[[int], Iterable[Any]], n: int) -> list[Vector]:
    """Read the directions from an n × p matrix, or from a function of n that gives the columns."""
    if given is coordinate_directions:
        return list(coordinate_directions(n))
    if callable(given):
        return read_directions("directions", given(n), n)
    rows = [
        checks.sequence("a row of directions", row, "a list")
        for row in checks.sequence("directions", given, "a matrix")
    ]
    if len(rows) != n or len({len(row) for row in rows}) > 1:
        raise ProblemError(
            f"directions has rows of lengths {checks.shown([len(row) for row in rows])}; give {n} equally long rows, "
            "one for each free variable, with a direction in each column"
        )
    return read_directions("directions", zip(*rows, strict=True), n)


def read_directions(name: str, columns: Iterable[Any], n: int) -> list[Vector]:
    directions = [column if isinstance(column, Vector) else _read_column(name, column) for column in columns]
    if any(len(direction) != n or not any(direction.numerators) for direction in directions):
        raise ProblemError(f"{name} has a direction that is zero or not of length {n}; drop or mend it")
    missed = missed_direction(np.reshape([direction.floats() for direction in directions], (-1, n)))
    if missed is not None:
        raise ProblemError(
            f"{name} does not span the space positively: no direction has a part along "
            f"{checks.shown(np.round(missed, 3) + 0.0)}, so a descent that way would be missed; add one"
        )
    return directions


def _read_column(name: str, column: Any) -> Vector:
    entries = checks.sequence(f"a direction in {name}", column, "a list of numbers")
    return Vector.of(
        entry if isinstance(entry, Fraction) else checks.number(f"an entry of {name}", entry) for entry in entries
    )


def missed_direction(directions: Floats) -> Floats | None:
    """Return a unit vector at 90° or more to every row, or None if the rows span positively (Definition 4.1).

    They do exactly when they span linearly and minus their sum is a positive combination of them.
    """
    n = directions.shape[1]
    units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    _, spread, axes = np.linalg.svd(np.vstack([units, np.zeros((n, n))]), full_matrices=False)
    if spread[-1] < 1e-10:
        return np.asarray(axes[-1])
    wanted = -units.sum(axis=0)
    weights, distance = nonnegative_fit(units.T, wanted, 50 * len(units))
    return None if distance < 1e-9 else np.asarray((wanted - units.T @ weights) / distance)


def with_stand_ins(state: State, points: Iterable[Vector], directions: Sequence[Vector]) -> list[Vector]:
    """Return the poll's points that are still needed, in order, then the known ones that stand in for the others.

    A failed poll shows that the cost does not fall along its directions, up to the error and the curvature. So it does
    not along a positive combination of them with bounded weights, and that direction need not be polled.
    """
    centre, n = state.incumbent, state.space.dimension
    whiten, z = np.linalg.inv(metric_of(directions) * float(state.mesh.size)), centre.point.floats()

    def step_to(point: Vector) -> Floats:
        return np.asarray(whiten @ (point.floats() - z))

    def continuous(point: Vector) -> bool:
        return state.space.lattice.choice(point) == state.space.lattice.choice(centre.point)

    recent = (each for each in state.history[-10 * n - 50 :] if each.trial.setting == centre.trial.setting)
    steps = {each.point: step_to(each.point) for each in recent if each.outputs and each.cost >= centre.cost}
    steps = {
        point: step
        for point, step in steps.items()
        if 0 < np.linalg.norm(step) <= c.STAND_IN_REACH and continuous(point)
    }
    needed, stand_ins = [], []
    for point in points:
        sample, step = state.known(point), step_to(point)
        weights = None if sample or not continuous(point) else _combination(list(steps.values()), step)
        if weights is not None:
            stand_ins += [other for other, weight in zip(steps, weights, strict=True) if weight]
        else:
            needed.append(point)
            if continuous(point) and (sample is None or sample.outputs):
                steps[point] = step
    return list(dict.fromkeys(needed + stand_ins))


def _combination(steps: list[Floats], wanted: Floats) -> Floats | None:
    n, length = len(wanted), float(np.linalg.norm(wanted))
    if not steps or not length:
        return None
    # The last row and column hold the sum of the weights, and its slack.
    matrix = np.vstack([np.column_stack([*steps, np.zeros(n)]), np.full(len(steps) + 1, 1 / (c.STAND_IN_WEIGHT * n))])
    weights, missed = nonnegative_fit(matrix, np.append(wanted / length, 1.0), 100 * len(steps) + 100)
    return weights[:-1] if missed < 1e-7 else None
