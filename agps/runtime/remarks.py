"""This module makes the remarks that a run adds to its search's findings, on the options, the cases and the units."""

import statistics
from collections.abc import Iterator, Mapping

from agps.outputs import Outputs, differing
from agps.problem.goals.governing import is_active
from agps.problem.precision import Setting
from agps.runtime.ledger import Ledger
from agps.runtime.plan import Plan
from agps.search.protocol import Caveat, Trial
from agps.tables.units import states_another_unit

CONTRADICTION = 4.0  # the factor between the speedup that was assumed and that which was seen
TOO_BRIEF = 0.02  # seconds in which the overhead hides the simulation
MOST_NAMED = 4  # cases


def of_aim(plan: Plan, ledger: Ledger, cost: float, error: float | None) -> Iterator[Caveat]:
    """Say where the run has contradicted `accuracy` or `speedup`."""
    accuracy, given, schedule = plan.kind.aim.accuracy, plan.kind.aim.speedup, plan.schedule
    if accuracy and error and error > accuracy.of(cost):
        yield Caveat(
            f"the final precision's own error, about {error:.2g}, is larger than the accuracy of {accuracy}; "
            "make the final precision finer, or ask for less",
            alarming=True,
        )
    if not plan.kind.weighs_prices or schedule.first == schedule.final:
        return
    coarsest, final = (_usual_seconds(ledger, setting) for setting in (schedule.first, schedule.final))
    if min(coarsest, final) > 0 and max(coarsest, final) > TOO_BRIEF:
        assumed, seen = given or schedule.assumed_speedup, max(final / coarsest, 1)
        if not 1 / CONTRADICTION < seen / assumed < CONTRADICTION:
            yield Caveat(
                f"a run at the final precision took {seen:.3g} times as long as one at the coarsest, where the search "
                f"assumed {assumed:.3g}; give speedup={float(f'{seen:.2g}'):g} to save work next time",
                alarming=given is not None,
            )


def of_thin_margins(plan: Plan, outputs: Outputs, errors: Mapping[str, float]) -> Iterator[Caveat]:
    """Name each limit that a finer precision than the final one may well break."""
    for limit in (each for each in plan.goal.limits if each.output in errors and each.output in outputs):
        if 0 <= (margin := -limit.excess(outputs)) < (error := errors[limit.output]):
            yield Caveat(
                f"the limit {limit} holds by {margin + 0.0:.2g}, which is less than that output's error at the "
                f"final precision, about {error:.2g}; tighten the limit by that much, or make the final precision finer"
            )


def of_cases(plan: Plan, governing: Mapping[str, str], outputs: Outputs) -> Iterator[Caveat]:
    """Name the case that governs each active limit, and the cases close behind, which may hold it elsewhere."""
    held = []
    for limit in (each for each in plan.goal.limits if each.output in governing and is_active(each, outputs)):
        own = {case: limit._replace(output=f"{case}.{limit.output}") for case in plan.cases.by_name}
        near = (case for case, each in own.items() if each.output in outputs and is_active(each, outputs))
        first, *others = map(repr, dict.fromkeys([governing[limit.output], *near]))
        listed = ", ".join(others[:MOST_NAMED]) + ", ..." * (len(others) > MOST_NAMED)
        held.append(f"the case {first} governs the limit {limit}" + f", with {listed} close behind" * bool(others))
    if held:
        yield Caveat("; ".join(held))


def of_alike_cases(plan: Plan, outputs: Outputs) -> Iterator[Caveat]:
    first, *others = (case.name for case in plan.cases.by_key.values())
    names = [name for name in plan.needed_outputs if name in outputs]
    own = {name: outputs[f"{first}.{name}"] for name in names}
    if (
        names
        and others
        and not any(differing(own, {name: outputs[f"{case}.{name}"] for name in names}) for case in others)
    ):
        yield Caveat(
            "all the cases gave the same outputs. Check that the simulator reads their settings", alarming=True
        )


def of_precision(plan: Plan, answer: Trial) -> Iterator[Caveat]:
    if answer.setting != plan.schedule.final:
        yield Caveat(f"the answer's values are from eps = {answer.setting.value}, and not from the final precision")


def of_units(plan: Plan, units: Mapping[str, str]) -> Iterator[Caveat]:
    for name in sorted({limit.output for limit in plan.goal.limits}):
        if unit := units.get(plan.cases.split(name)[1]):
            yield Caveat(f"the limit on {name!r} was taken to be in its unit, {unit}")
    yield from map(Caveat, clashes_of_units(plan, units))


def clashes_of_units(plan: Plan, units: Mapping[str, str]) -> Iterator[str]:
    """Name each column of a calibration's data whose header states another unit than the simulator does."""
    columns = (column for series in (plan.goal.fit.series if plan.goal.fit else ()) for column in series.headers)
    for name, header in dict.fromkeys(columns):
        if states_another_unit(header, unit := units.get(plan.cases.split(name)[1])):
            yield (
                f"the data have {header!r}, but the simulator gives {name!r} in {unit}, and agps converts no units; "
                "unless only the spelling differs, derive a value in the data's unit and fit with that"
            )


def too_coarse(plan: Plan, best: Trial) -> str | None:
    """Return a warning if the answer is the start, and generous bounds kept even the last step larger than that."""
    if best.x != plan.start.x:
        return None
    for variable, step in plan.space.first_steps():
        last_step = step * plan.schedule.last_mesh_size
        if variable.step is None and variable.start not in (0, *variable.bounds) and last_step > abs(variable.start):
            return (
                f"nothing better than the start was found, but even the last step of {variable.name!r} was "
                f"{last_step:g}, more than its start {variable.start:g}; give it a smaller step, or tighter bounds"
            )
    return None


def _usual_seconds(ledger: Ledger, setting: Setting) -> float:
    known = (each for trial, each in ledger.outcomes.items() if trial.setting == setting and each.cost is not None)
    return statistics.median([each.duration for each in known] or [0])
