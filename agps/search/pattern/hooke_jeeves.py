"""This is Hooke and Jeeves's method as a global search map (the paper's section 4.3)."""

from collections.abc import Iterable, Iterator
from itertools import chain

from agps.problem.exact import Vector
from agps.search.protocol import Steps
from agps.search.state import Sample, State


def pattern_move(state: State) -> Steps[None]:
    """Repeat the last move and explore from there, or else explore from the incumbent (Algorithm 4.13)."""
    incumbent = state.incumbent
    previous = state.iterates[max(state.iteration - 1, 0)]
    pattern = state.move(incumbent.point, incumbent.point - previous.point)  # Step 1
    if pattern != incumbent.point:
        fallback = _neighbours(state, incumbent.point)
        # Departure: the pattern point is a mesh point like any other, so it may become the next iterate.
        [base] = yield from state.evaluate([pattern], ahead=chain(_neighbours(state, pattern), fallback))
        yield from explore(state, base, ahead=fallback)  # Step 2
    # Step 3. Departure: on a tie too, since section 4.3.4 relies on this exploration having been made.
    if not state.improved:
        yield from explore(state, incumbent)


def explore(state: State, base: Sample, ahead: Iterable[Vector] = ()) -> Steps[None]:
    """Try each step in turn, going on from each decrease (Algorithm 4.12). Several workers try the rest at once."""
    remaining = list(state.geometry.steps_to_explore(base.point, state.mesh))
    while remaining:
        step_to: dict[Vector, Vector] = {}
        tried = yield from state.evaluate(_moves(state, base, remaining, step_to), below=base.cost, ahead=ahead)
        if not tried or tried[-1].cost >= base.cost:
            return
        base, taken = tried[-1], step_to.get(tried[-1].point)
        if taken is None:  # on a mesh finer than floats, the sample of another point stood in
            return
        done = {step_to.get(sample.point) for sample in tried} | {-taken}
        remaining = [step for step in remaining if step not in done]


def _moves(state: State, base: Sample, steps: list[Vector], step_to: dict[Vector, Vector]) -> Iterator[Vector]:
    for step in steps:
        point = state.move(base.point, step)
        if point != base.point:
            step_to[point] = step
            yield point


def _neighbours(state: State, point: Vector) -> Iterator[Vector]:
    for step in state.geometry.steps_to_explore(point, state.mesh):
        yield state.move(point, step)
