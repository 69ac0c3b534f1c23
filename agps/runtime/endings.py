"""This module says in plain words why a run ended, and what is odd about it."""

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

from agps.events import Evaluation
from agps.options import Options
from agps.outputs import Outputs
from agps.problem.aim import Aim
from agps.problem.goals.goal import Goal
from agps.search.protocol import Status

FEW_DIGITS = 7


def explain(status: Status, options: Options, aim: Aim, history: Sequence[Evaluation]) -> str:
    match status:
        case Status.CONVERGED:
            return "converged: the smallest steps worth taking, at the final precision, found no better point"
        case Status.ACCURACY_MET:
            return f"the accuracy of {aim.accuracy} is met: by the model's estimate, less is left to gain"
        case Status.STATIONARY:
            return "stationary: the gradient at the final precision promises less than that precision can resolve"
        case Status.STALLED:
            has_failures = any(each.error for each in history[-5:])
            causes = (
                f"failures; {commonest_cause(history)}" if has_failures else "a kink or noise; ask for less accuracy"
            )
            return f"the steps gain less than the gradients promise, so this may be no optimum. Suspect {causes}"
        case Status.GRADIENT_WRONG:
            return "the gradients do not agree with the simulator's own values, so the search cannot go on"
        case Status.TARGET_MET:
            return f"the target {options.target:g} was met at the final precision"
        case Status.MAX_EVALUATIONS:
            return f"the budget of {options.max_evaluations} evaluations is spent; raise max_evaluations to go on"
        case Status.MAX_WORK:
            return f"the budget of {options.max_work:g} runs at the final precision is spent; raise max_work to go on"
        case Status.MAX_TIME:
            return f"the time limit of {options.max_time:g} s was reached"
        case Status.START_FAILED:
            last = next(each for each in reversed(history) if each.error)
            where = f" in the case {last.case!r}" if last.case else ""
            return f"the start point failed{where}, so the set-up is probably wrong: {last.error}"
        case Status.POLL_FAILED:
            return f"every point of the last poll failed, so this may be no optimum; {commonest_cause(history)}"
        case Status.POLL_INCOMPLETE:
            return "no better point was found, but so many constraints meet here that not every direction was polled"
        case Status.INFEASIBLE:
            return "the output constraints could not be met from this start"
        case Status.PRECISION_FAILED:
            return (
                "the best points all failed at the next precision, so this is the best at the last one that worked; "
                + commonest_cause(history)
            )
        case _:
            return "stopped on request"


def broken_limits(goal: Goal, outputs: Outputs) -> str:
    return " and ".join(
        f"{limit} with {limit.worst(outputs):.9g}" for limit in goal.limits if limit.excess(outputs) > 0
    )


def commonest_cause(history: Sequence[Evaluation]) -> str:
    """Describe the commonest cause of failure. Messages that differ only in numbers or later lines count as one."""
    errors = [each.error for each in history if each.error]
    kinds = [re.sub(r"[-+]?\d[\d.e+-]*", "0", error.partition("\n")[0]) for error in errors]
    kind, count = Counter(kinds).most_common(1)[0]
    return f"the commonest cause ({count} of {len(errors)} failures): {errors[kinds.index(kind)]}"


def too_few_digits(history: Sequence[Evaluation]) -> str | None:
    """Return a warning if the costs have so few digits that this may be why a poll looked flat."""
    costs = [each.cost for each in history[-200:] if each.cost is not None]
    digits = max((len(Decimal(repr(cost)).normalize().as_tuple().digits) for cost in costs), default=0)
    if not 2 <= digits <= FEW_DIGITS:
        return None
    return (
        f"the cost looks flat, and never has more than {digits} significant digits, which may hide a decrease; "
        "let the simulator print more digits"
    )
