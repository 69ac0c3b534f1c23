"""This module advises on the precision to use, from the start point's outputs at coarse to fine settings."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from agps.console.wording import duration_text, eps_text, one_line
from agps.outputs import Outputs, numbers_of
from agps.problem.goals.goal import Goal
from agps.problem.goals.trade_off import TradeOff
from agps.problem.precision import Eps, Precision

USABLE_ERROR = 0.1  # of the cost: beyond this a level says little about where the optimum lies
AMPLE_ERROR = 1e-7  # of the cost: few designs gain from less
SAFE_ACCURACY = 3.0  # times the final precision's error
FINEST_ACCURACY = 1e-6  # of the cost
NOTICEABLE_SECONDS = 0.5


class Probe(NamedTuple):
    eps: Eps
    outputs: Outputs
    seconds: float
    error: str | None
    sections: Sequence[tuple[str, str]] = ()  # the evaluator's account of it, as titled texts
    given: Mapping[str, Any] = {}  # the derived values that the evaluator got

    def judged(self, goal: Goal) -> "Probe":
        """Return the probe with only those outputs that are numbers.

        An array with a limit is replaced by the element that is worst for that limit.
        """
        numbers = numbers_of(self.outputs)
        for limit in sorted(goal.limits, key=lambda each: each.excess(self.outputs)) if self.outputs else ():
            numbers[limit.output] = limit.worst(self.outputs)
        return self._replace(outputs=numbers)


def watched(goal: Goal) -> list[str]:
    """Return the outputs that steer the search."""
    others = goal.others if isinstance(goal, TradeOff) else ()
    return list(
        dict.fromkeys([goal.objective, *(each.objective for each in others), *(limit.output for limit in goal.limits)])
    )


def advise(probes: Sequence[Probe], rule: object, goal: Goal) -> Iterator[str]:
    good = [probe for probe in probes if probe.error is None]
    if not good:
        yield "The start point fails at every precision, so the set-up is probably wrong."
        return
    if probes[-1].error is not None:
        yield f"The finest precision fails. End at {eps_text(good[-1].eps)}, the finest that works, or mend it."
    if probes[0].error is not None:
        yield f"The coarsest precision fails. Start at {eps_text(good[0].eps)}, the coarsest that works, or mend it."
    changing = [name for name in good[0].outputs if _changes(good, name)]
    if len(probes) == 1:
        yield "The simulation works at one precision. Give a range in [precision] to save time with coarse runs."
    elif steering := [name for name in watched(goal) if name in changing]:
        yield from _effect(good, steering, goal)
        if isinstance(rule, Precision):
            yield from _range_and_order(good, steering, goal)
    elif changing:
        yield f"eps changes {one_line(changing[0])}, but no output that the search uses. Are enough digits printed?"
    elif len(good) > 1:
        subject = "the cost or the limited outputs" if goal.limits else "the cost"
        yield f"eps has no effect on {subject}. Check that it reaches the solver, and that enough digits are printed."
    yield from _limits(good, goal)


def compare_repeat(first: Probe, again: Probe, goal: Goal, seed: int | None = None) -> Iterator[str]:
    """Yield remarks on two equal runs: a first one that paid for imports or compiling, and outputs that differ."""
    if first.seconds > 2 * again.seconds + NOTICEABLE_SECONDS:
        yield f"The very first run took {duration_text(first.seconds)}. That is mostly start-up, and is left out."
    for name in watched(goal):
        if not math.isclose(first.outputs[name], again.outputs[name], rel_tol=1e-12):
            yield (
                f"Two equal runs gave {one_line(name)} = {first.outputs[name]!r} and {again.outputs[name]!r}. "
                + (
                    "They had one seed, so pass it to every random generator: the search then needs far fewer runs."
                    if seed
                    else "The search needs repeatable results, so keep no state between runs. If the simulator is "
                    "random, give it a seed with [replications]."
                )
            )


def compare_seeds(one: Probe, other: Probe, goal: Goal) -> str:
    if name := next((name for name in watched(goal) if one.outputs[name] != other.outputs[name]), None):
        return f"Another seed gave {one_line(name)} = {other.outputs[name]:.6g}, against {one.outputs[name]:.6g}."
    return "Another seed gave the same outputs. Check that the seed reaches the simulator's random generator."


def suggest_aim(
    ladders: Sequence[Sequence[Probe]], objective: str, given: tuple[str, str] | None = None
) -> Iterator[str]:
    """Yield the suggested `speedup` and `accuracy`, with their reasons.

    `ladders` has the probes of each named precision. Their errors are taken to add up, and their times to multiply.
    `given` has the reason for an accuracy that does not follow from the probes, and its setting.
    """
    ladders = [probes for probes in ladders if len(probes) > 1]
    if not ladders:
        return
    speedup = math.prod(max(_coarsest_speedup(probes), 1) for probes in ladders)
    yield f"\nMeasured: a run at the final precision takes {speedup:.1f} times as long as one at the coarsest."
    suggested = [f"speedup = {float(f'{speedup:.2g}'):g}"]
    if given:
        yield given[0]
        suggested.append(given[1])
    elif error := sum(_final_error(probes, objective) for probes in ladders):
        cost = ladders[0][-1].outputs[objective]
        accuracy = float(f"{max(SAFE_ACCURACY * error, FINEST_ACCURACY * abs(cost)):.1g}")
        yield (
            f"The final precision's own error is about {error:.1g}, so an accuracy much under {accuracy:g} would "
            "mean little. Give the largest that you can accept, since it saves the most."
        )
        suggested.append(f"accuracy = {accuracy:g}")
    yield f"Suggested in [options]: {', '.join(suggested)}"


def _coarsest_speedup(probes: Sequence[Probe]) -> float:
    """Return the final run's time over the quickest run's, which stands in for the coarsest since times scatter."""
    return probes[-1].seconds / max(min(probe.seconds for probe in probes), 1e-9)


def _final_error(probes: Sequence[Probe], name: str) -> float:
    """Estimate the final precision's error: an output's last change, shrunk again as it shrank from the one before."""
    changes: list[float] = [abs(a.outputs[name] - b.outputs[name]) for a, b in pairwise(probes)]
    *_, before, last = [0.0, *changes]
    return last * max(last / before, 0.1) if last < before else last


def _changes(probes: Sequence[Probe], name: str) -> bool:
    values = (probe.outputs.get(name, math.nan) for probe in probes)
    return len({value for value in values if not math.isnan(value)}) > 1


def _limits(probes: Sequence[Probe], goal: Goal) -> Iterator[str]:
    finest = probes[-1].outputs
    for limit in goal.limits:
        if limit.excess(finest) > 0:
            yield one_line(
                f"The start is infeasible: it breaks {limit} with {finest[limit.output]:.9g}. "
                "The search will look for a feasible point first."
            )
        if len({limit.excess(probe.outputs) > 0 for probe in probes}) > 1:
            yield one_line(f"Whether the start meets {limit} depends on the precision.")


def _effect(probes: Sequence[Probe], names: Sequence[str], goal: Goal) -> Iterator[str]:
    coarse, fine = probes[0].outputs, probes[-1].outputs
    slower = _coarsest_speedup(probes)
    gaps = " and ".join(f"the coarsest {one_line(name)} is {abs(coarse[name] - fine[name]):.2g}" for name in names)
    yield f"eps has an effect: {gaps} from the finest, which takes {slower:.1f} times as long as the quickest run."
    if goal.objective not in names and not isinstance(goal, TradeOff):
        yield f"It leaves {one_line(goal.objective)} as it is, and matters through the limits alone."
    if slower < 1.5:
        yield "Coarse runs are hardly quicker, so adaptive precision will save little."


def _errors(probes: Sequence[Probe], name: str, goal: Goal) -> list[float]:
    """Return each run's distance from the finest, as a share of the output's size or of its limit's."""
    finest = probes[-1].outputs[name]
    scale = max(abs(finest), 1e-300, *(abs(limit.bound) for limit in goal.limits if limit.output == name))
    return [abs(probe.outputs[name] - finest) / scale for probe in probes]


def _slope(probes: Sequence[Probe], name: str) -> float | None:
    """Return the order of an output's error in eps. The change to the next finer run estimates each run's error."""
    changes = [(a.eps, change) for a, b in pairwise(probes) if (change := abs(a.outputs[name] - b.outputs[name]))]
    return float(np.polyfit(np.log(changes)[:, 0], np.log(changes)[:, 1], 1)[0]) if len(changes) >= 2 else None


def _range_and_order(probes: Sequence[Probe], names: Sequence[str], goal: Goal) -> Iterator[str]:
    """Yield the suggested `initial`, `final` and `order`. The output with the greatest error decides."""
    errors = [max(each) for each in zip(*(_errors(probes, name, goal) for name in names), strict=True)]
    initial = next(i for i in range(len(probes)) if max(errors[i:]) <= USABLE_ERROR or i == len(probes) - 2)
    final = next(i for i in range(initial + 1, len(probes)) if max(errors[i:]) <= AMPLE_ERROR)
    order = 2.0
    if slopes := [(found, name) for name in names if (found := _slope(probes, name)) is not None]:
        slope, slowest = min(slopes)
        if slope < 0.2:
            subject = "The cost" if slowest == goal.objective else f"The output {one_line(slowest)}"
            yield f"{subject} does not settle as eps falls: look for another source of error, or try a finer range."
            return
        order = min(max(round(2 / slope), 1), 6)
        yield f"The error falls about like eps^{slope:.1f}, so order must be above {1 / slope:.2g}."
    for name in names if final == len(probes) - 1 else ():
        if change := abs(probes[-1].outputs[name] - probes[-2].outputs[name]):
            subject = "the cost" if name == goal.objective else one_line(name)
            yield f"The last tightening still changed {subject} by {change:.2g}; go finer if that much matters."
    yield f"Suggested: initial = {probes[initial].eps:g}, final = {probes[final].eps:g}, order = {order:g}" + (
        f", error_order = {math.floor(slope * 10) / 10:g}" if order == 1 else ""
    )
