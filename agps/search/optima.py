"""This module judges the optima of several starts: how likely another is, and whether a fit has a rival."""

from collections.abc import Iterator, Sequence

from agps.problem.coordinates.space import Space
from agps.problem.goals.goal import Goal
from agps.search import constants as c
from agps.search.protocol import Basin, Caveat, Outputs

MOST_NAMED = 6  # variables


def chance_of_another(hits: Sequence[int]) -> float:
    """Estimate the chance that one more start ends in a new optimum, from how many have ended in each known one.

    It is the greater of two estimates. Boender and Rinnooy Kan's (1987) goes by the number of optima, and is too low if
    their basins differ much in size. Good and Turing's goes by those that were found only once.
    """
    optima, starts = len(hits), sum(hits)
    if starts < optima + 2:
        return 1.0
    return max(optima * (optima + 1) / (starts * (starts - 1)), hits.count(1) / starts)


def tie_of(goal: Goal, space: Space, outputs: Outputs, accuracy: float) -> float:
    """Return the rise of a fit's cost within which the data cannot tell two optima apart. Without a fit, it is 0."""
    if not goal.fit:
        return 0.0
    freedom = max(len(goal.fit.softened(outputs)) - space.dimension, 1)
    return c.TIED_FIT * goal.cost(outputs) / freedom + 2 * accuracy


def rival_of_a_fit(goal: Goal, space: Space, optima: Sequence[Basin], accuracy: float) -> Iterator[Caveat]:
    """Yield a caveat if another optimum fits about as well. The standard errors, being local, know nothing of it."""
    best, *others = optima
    if not (goal.fit and best.outputs):
        return
    most = goal.cost(best.outputs) + tie_of(goal, space, best.outputs, accuracy)
    rivals = (
        each for each in others if each.trial.setting == best.trial.setting and goal.rank(each.outputs) <= (0, most)
    )
    if rival := next(rivals, None):
        named = [f"{name} = {value:.4g}" for name, value in zip(space.names, rival.trial.x, strict=True)]
        yield Caveat(
            f"another optimum fits about as well ({goal.cost(rival.outputs):.4g} against "
            f"{goal.cost(best.outputs):.4g}), at {', '.join(named[:MOST_NAMED])}{', ...' * (len(named) > MOST_NAMED)}. "
            "The standard errors know nothing of it; rule one of the two out by bounds, a prior or more data",
            alarming=True,
        )
