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
SAFE_ACCURACY = 3.0  # times the final precision's error
FINEST_ACCURACY = 1e-6  # of the cost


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


def suggest_aim(ladders: Sequence[Sequence[Probe]]) -> Iterator[str]:
    """`ladders` has each knob's probes. Their errors are taken to add up, and their times to multiply."""
    ladders = [probes for probes in ladders if len(probes) > 1]
    if not ladders:
        return
    speedup = math.prod(max(_coarsest_speedup(probes), 1) for probes in ladders)
    yield f"\nMeasured: a run at the final precision takes {speedup:.1f} times as long as one at the coarsest."
    suggested = [f"speedup = {float(f'{speedup:.2g}'):g}"]
    if error := sum(map(_final_error, ladders)):
        accuracy = float(f"{max(SAFE_ACCURACY * error, FINEST_ACCURACY * abs(ladders[0][-1].cost)):.1g}")
        yield (
            f"The final precision's own error is about {error:.1g}, so an accuracy much under {accuracy:g} would "
            "mean little. Give the largest that you can accept, since it saves the most."
        )
        suggested.append(f"accuracy = {accuracy:g}")
    yield f"Suggested in [options]: {', '.join(suggested)}"


def _coarsest_speedup(probes: Sequence[Probe]) -> float:
    """The first run pays for cold caches, so a finer one that was quicker stands in for it."""
    return probes[-1].seconds / max(min(probe.seconds for probe in probes), 1e-9)


def _final_error(probes: Sequence[Probe]) -> float:
    """The last change, reduced as much as it was from the one before."""
    *_, before, last = [0.0, *(abs(a.cost - b.cost) for a, b in pairwise(probes))]
    return last * max(last / before, 0.1) if last < before else last


def _effect(probes: Sequence[Probe]) -> Iterator[str]:
    coarse, fine = probes[0], probes[-1]
    slower = _coarsest_speedup(probes)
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
