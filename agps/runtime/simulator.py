"""This module wraps an evaluator for a run, so that it takes trials and returns checked outputs."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.evaluator import Evaluator, read_outputs
from agps.identity.footprint import Footprint
from agps.outputs import Outputs
from agps.problem.cases import ALL, CASE, NAME
from agps.problem.reading.foreign import ArrayWithUnit, WithUnit
from agps.problem.reading.replies import GRADIENT
from agps.runtime.callables import FunctionEvaluator, ThreadEvaluator
from agps.runtime.plan import Plan
from agps.runtime.remarks import clashes_of_units
from agps.runtime.sharing import Call, Sharing
from agps.search.protocol import Trial


class UnitWatch:
    """A UnitWatch notices an output whose unit changes, since 950 W here and 1.2 kW there would mislead the search."""

    def __init__(self, needed: Collection[str], notice: Callable[[str], None]) -> None:
        self.units: dict[str, str] = {}
        self._needed, self._notice = needed, notice
        self._given_up: set[str] = set()

    def strip(self, outputs: dict[str, Any]) -> dict[str, Any]:
        """Return the outputs without their units.

        A changed unit of an output that the goal uses ends the run, since failing the point would wall off a region.
        """
        return {name: self._bare(name, value) if hasattr(value, "unit") else value for name, value in outputs.items()}

    def _bare(self, name: str, value: WithUnit | ArrayWithUnit) -> Any:
        bare = float(value) if isinstance(value, WithUnit) else np.asarray(value)
        if not value.unit or (first := self.units.setdefault(name, value.unit)) == value.unit:
            return bare
        amount = f"as {bare:g}" if isinstance(bare, float) else "in"
        change = f"the output {name!r} came {amount} {value.unit}, but earlier in {first}, and agps converts no units"
        if name in self._needed:
            raise ProblemError(f"{change}; give it in {first} throughout, or read it from where it has one unit")
        if name not in self._given_up:
            self._given_up.add(name)
            self._notice(f"{change}. It is recorded as NaN wherever it is not in {first}")
        return bare * math.nan


def validated(evaluator: Evaluator, plan: Plan) -> list[str]:
    """Return the derived values that the evaluator reads. Raise ProblemError unless it suits the plan. It blocks."""
    if provides := getattr(evaluator, "provides", None):
        plan.per_case.check_sources(names := provides())
        plan.derived.check_sources(plan.cases.joined_names([*names, *plan.per_case.formulas]))
    inputs = [name for name in (*plan.derived.inputs, *plan.per_case.inputs) if name not in plan.withheld]
    made_from = {name: plan.derived.ingredients(plan.per_case.ingredients([name])) for name in inputs}
    if validate := getattr(evaluator, "validate", None):
        validate(dataclasses.replace(plan.request(plan.simulations_of(plan.start)[0]), made_from=made_from))
    used = {*uses()} if (uses := getattr(evaluator, "uses", None)) else {*inputs, ALL}
    given = [name for name in inputs if name in used]
    plan.cases.narrow(used | {NAME if each == CASE else each for name in given for each in made_from[name]})
    if plan.cases and not plan.cases.read:
        raise ProblemError(
            "the evaluator reads nothing of the cases, so all would give the same result; put a setting or the name "
            "where the simulator reads it, as a placeholder or as a parameter of a function"
        )
    plan.warnings += [each for each in plan.warnings_about_cases() if each not in plan.warnings]
    return given


class Simulator:
    def __init__(self, evaluator: Evaluator, plan: Plan, notice: Callable[[str], None]) -> None:
        self.evaluator, self.footprint, self.units = evaluator, Footprint(), UnitWatch(plan.needed_outputs, notice)
        self.sharing: Sharing | None = None
        self.given: list[str] = []
        """These are the derived values that the evaluator reads."""
        self.uses_threads = isinstance(evaluator, ThreadEvaluator)
        self._plan, self._notice = plan, notice
        self._sources_checked = False
        may_overlap = plan.options.workers != 1 or plan.options.cache is not None  # with a cache, it can be steered
        self._may_share = isinstance(evaluator, FunctionEvaluator) and may_overlap
        # An evaluator that says what it depends on opens only its own scratch files.
        self._traced = self._may_share or (plan.options.cache is not None and not hasattr(evaluator, "depends_on"))

    def prepare(self) -> None:
        """Check the evaluator against the plan, and begin to watch for shared state. It blocks."""
        self.given = validated(self.evaluator, self._plan)
        if self._may_share:
            self.sharing = Sharing(self.evaluator, self._plan.needed_outputs, self.footprint, self._notice)

    async def simulate(self, trial: Trial, id: str, worker: int) -> tuple[Outputs, bool]:
        """Return the outputs, and whether other calls of a Python function ran meanwhile."""
        with self.footprint.traced() if self.given and self._plan.options.cache else contextlib.nullcontext():
            request = self._plan.request(trial, self.given)  # a derived function may read a file
        request = dataclasses.replace(request, id=id, worker=worker)
        with (
            self.footprint.traced() if self._traced else contextlib.nullcontext(),
            self.sharing.call() if self.sharing else contextlib.nullcontext(Call()) as call,
        ):
            reply = await self.evaluator.evaluate(request)
        return self.checked(trial, reply), call.overlapped

    def checked(self, trial: Trial, reply: Any) -> Outputs:
        """Return a reply as the goal sees it. Raises EvaluationError."""
        plan = self._plan
        if plan.gradients.names == {"cost": GRADIENT} and isinstance(reply, tuple) and len(reply) == 2:
            reply = {"cost": reply[0], GRADIENT: reply[1]}  # that of a single variable may be a bare number
        for series in plan.goal.fit.series if plan.goal.fit and not plan.cases else ():
            series.check_arrangement(reply)
        simulated = self.units.strip(read_outputs(reply))
        plan.cases.check_size(simulated)
        plan.gradients.check(simulated, plan.needed_outputs)
        if not self._sources_checked:
            (plan.per_case if plan.cases else plan.derived).check_sources(simulated)
            self._sources_checked = True
            for clash in clashes_of_units(plan, self.units.units):
                self._notice(clash)
        return plan.view(trial, simulated)

    def abandon_threads(self) -> None:
        if isinstance(self.evaluator, ThreadEvaluator):
            self.evaluator.abandon()
