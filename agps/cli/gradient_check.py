"""This is the part of `agps check` that compares the simulator's gradients with finite differences."""

from typing import TypeVar

import numpy as np

from agps.cli.probes import Prober
from agps.console.wording import eps_text, one_line, printable
from agps.errors import EvaluationError
from agps.runtime.chain_rule import ChainRule
from agps.runtime.plan import Plan
from agps.search import constants as c
from agps.search.gradient import findings
from agps.search.gradient.comparison import compare, gross_errors
from agps.search.gradient.course import Course, Slice
from agps.search.pattern.mesh import Mesh
from agps.search.protocol import Answer, Steps
from agps.search.state import State

T = TypeVar("T")
MOST_SHOWN = 12  # variables, each of which takes a simulation


def check_gradients(plan: Plan, probe: Prober) -> bool:
    """Print the comparison at the start, and return whether a run would accept the gradients there."""

    def simulated(steps: Steps[T]) -> T:
        try:
            ask = next(steps)
            while True:
                trial = ask.needed[0]
                found = probe(None, trial.setting.value, False, None, trial.x)
                ask = steps.send(Answer(trial, None if found.error else found.outputs))
        except StopIteration as end:
            value: T = end.value
            return value

    space, goal = plan.space, plan.goal
    part = Slice(Course(State(space, plan.schedule, Mesh((), 2, 0), goal), ChainRule(plan)), space.origin)
    try:
        if not len(part.origin) or not (start := simulated(part.simulate(part.origin, 0))):
            return True
        axes = np.unique(np.linspace(0, len(start.z) - 1, MOST_SHOWN).round().astype(int))
        found = simulated(compare(part, start, 0, np.full(len(start.z), c.AUDIT_MOVE), axes.tolist()))
        at = "" if start.trial.setting.value is None else f", at eps {eps_text(start.trial.setting.value)}"
        print(f"\nThe gradients near the start{at}. Of an array, the element that agrees least is shown.")
        print(f"{'of':>20} {'along':>20} {'gradient':>14} {'differences':>14}")
        names = findings.output_names(goal)
        for name in dict.fromkeys(names):  # an output may have two limits, and be the objective too
            rows = findings.derivatives(space, goal, start.trial.x, found, names.index(name), axes)
            for variable, given, measured in rows:
                print(f"{one_line(name):>20} {one_line(variable):>20} {given:>14.6g} {measured:>14.6g}", flush=True)
        wrong = simulated(gross_errors(part, start))
    except EvaluationError as error:
        print(f"\n{printable(str(error))}")
        return False
    if wrong is None:
        print("A move of all variables at once shows no wrong derivative. A run checks again at its answer.")
        return True
    for text in findings.disagreements(space, goal, start.trial.x, wrong, wrong.wrong(c.SUSPECT_SHARE)):
        print(printable(text))
    return False
