"""This module draws the points of a tolerance study: copies of one design, whose variables scatter at random."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agps.errors import ProblemError
from agps.problem.coordinates.space import Space
from agps.problem.exact import Floats
from agps.problem.reading import checks
from agps.problem.variables import flattened

MOST_COPIES = 20_000
MOST_NAMED = 8  # variables


class Copies(NamedTuple):
    points: list[tuple[float, ...]]
    deviates: dict[str, Floats]  # by scattered variable: how many standard deviations each copy is off
    text: str  # the centre and the scatter, so that a mistake in either shows


def scattered(space: Space, centre: Sequence[float], scatter: Any, count: Any, seed: int) -> Copies:
    """Draw independent normal copies, which may leave the bounds. A larger sample begins with the smaller one."""
    if not isinstance(scatter, Mapping) or not scatter:
        raise ProblemError(f'scatter is {checks.shown(scatter)}; give standard deviations, such as {{"t": 0.02}}')
    if count is None:
        raise ProblemError("scatter is given without sample; give the number of copies, such as sample=200")
    count, deviations = checks.whole("sample", count, least=2, most=MOST_COPIES), dict[int, float]()
    for name, given in scatter.items():
        places = [at for at, each in enumerate(space.names) if name in (each, re.sub(r"\[\d+\]$", "", each))]
        if not places:
            raise ProblemError(
                f"scatter has {name!r}, which is no variable, and a load that scatters must be one, with equal bounds; "
                + checks.suggestion(name, space.names)
            )
        for at in places:
            if space.variables[at].is_whole or space.choices[at]:
                raise ProblemError(f"scatter has {name!r}, which takes only whole numbers or choices; leave it out")
            deviations[at] = _deviation(f"the scatter of {space.names[at]!r}", given, centre[at])
    places = sorted(deviations)
    deviates = np.random.default_rng(seed).standard_normal((count, len(places)))
    points = np.tile(np.array(centre, float), (count, 1))
    points[:, places] += deviates * [deviations[at] for at in places]
    if len(np.unique(points, axis=0)) < count:
        raise ProblemError("the scatter is so small that the copies do not differ; give a larger one")
    named = {space.names[at]: column for at, column in zip(places, deviates.T, strict=True)}
    values, order = flattened(space.named(centre)), [*places, *(at for at in range(len(centre)) if at not in places)]
    texts = [
        f"{name} = {values[name] if isinstance(values[name], str) else f'{values[name]:.6g}'}"
        + (f" (standard deviation {deviations[at]:.3g})" if at in deviations else "")
        for at in order[:MOST_NAMED]
        for name in [space.names[at]]
    ]
    return Copies(list(map(tuple, points.tolist())), named, ", ".join(texts) + ", ..." * (len(order) > MOST_NAMED))


def _deviation(label: str, given: Any, value: float) -> float:
    if not isinstance(given, str):
        return checks.positive(label, given)
    if not (found := re.fullmatch(r"\s*([0-9]*\.?[0-9]+)\s*%\s*", given)) or not float(found[1]):
        raise ProblemError(
            f'{label} is {given!r}; give a standard deviation such as 0.02, or a percentage such as "5%"'
        )
    if not value:
        raise ProblemError(f"{label} is {given!r}, but its value is 0; give a standard deviation in its own units")
    return abs(value) * float(found[1]) / 100
