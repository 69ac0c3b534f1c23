"""What the start point's costs, from coarse to fine, say about the precision to use."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from agps.console.wording import eps_text
from agps.problem.precision import Eps, Precision

USABLE_ERROR = 0.1  # of the cost: beyond this a level says little about where the optimum lies
AMPLE_ERROR = 1e-7  # of the cost: few designs gain from less


class Probe(NamedTuple):
    eps: Eps
    cost: float
    seconds: float
    error: str | None


def advise(probes: Sequence[Probe], rule: object) -> Iterator[str]:
    good = [probe for probe in probes if probe.error is None]
    if not good:
        yield "The start point fails at every precision, so the set-up is probably wrong."
        return
    if probes[-1].error is not None:
        yield f"The finest precision fails. End at {eps_text(good[-1].eps)}, the finest that works."
    if probes[0].error is not None:
        yield f"The coarsest precision fails. Start at {eps_text(good[0].eps)}, the coarsest that works."
    if len(good) == 1:
        yield "The simulation works at one precision. Give a range in [precision] to save time with coarse runs."
    elif len({probe.cost for probe in good}) == 1:
        yield "eps has no effect on the cost. Check that it reaches the solver, and that enough digits are printed."
    else:
        yield from _effect(good)
        if isinstance(rule, Precision):
            yield from _range_and_order(good)


def _effect(probes: Sequence[Probe]) -> Iterator[str]:
    coarse, fine = probes[0], probes[-1]
    slower = fine.seconds / max(min(probe.seconds for probe in probes), 1e-9)
    yield (
        f"eps has an effect: the coarsest cost is {abs(coarse.cost - fine.cost):.2g} from the finest, "
        f"which takes {slower:.1f} times as long as the quickest run."
    )
    if slower < 1.5:
        yield "Coarse runs are hardly quicker, so adaptive precision will save little."


def _range_and_order(probes: Sequence[Probe]) -> Iterator[str]:
    """The change to the next finer run estimates a run's error. Its slope against eps is the error's order."""
    scale = max(abs(probes[-1].cost), 1e-300)
    errors = [abs(probe.cost - probes[-1].cost) / scale for probe in probes]
    initial = next(i for i in range(len(probes)) if max(errors[i:]) <= USABLE_ERROR or i == len(probes) - 2)
    final = next(i for i in range(initial + 1, len(probes)) if max(errors[i:]) <= AMPLE_ERROR)
    changes = [(a.eps, abs(a.cost - b.cost)) for a, b in pairwise(probes) if a.cost != b.cost]
    order = 2.0
    if len(changes) >= 2:
        slope = float(np.polyfit(np.log(changes)[:, 0], np.log(changes)[:, 1], 1)[0])
        if slope < 0.2:
            yield "The cost does not settle as eps falls: look for another source of error, or try a finer range."
            return
        order = min(max(round(2 / slope), 1), 6)
        yield f"The error falls about like eps^{slope:.1f}, so order must be above {1 / slope:.2g}."
    if final == len(probes) - 1:
        last_change = abs(probes[-1].cost - probes[-2].cost)
        yield f"The last tightening still changed the cost by {last_change:.2g}; go finer if that much matters."
    yield f"Suggested: initial = {probes[initial].eps:g}, final = {probes[final].eps:g}, order = {order:g}" + (
        f", error_order = {math.floor(slope * 10) / 10:g}" if order == 1 else ""
    )
