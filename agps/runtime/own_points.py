"""This module makes a simulation of the study from a point that the user has chosen and measured."""

from collections.abc import Mapping
from typing import Any

from agps.errors import ProblemError
from agps.problem.design import listed_points
from agps.problem.precision import Setting
from agps.problem.reading import checks
from agps.problem.variables import by_element
from agps.runtime.plan import Plan
from agps.search.priors import place
from agps.search.protocol import Trial
from agps.text import only_match


def read_own_point(plan: Plan, point: Any, eps: Any, case: Any, label: str = "the point") -> Trial:
    """Return the trial at the user's point. Raise ProblemError unless it names one simulation of the problem."""
    if plan.kind.is_random:
        raise ProblemError(
            "a study with replications compares points under the same seeds, so it has no use for one of your own; "
            "start a study there instead"
        )
    return Trial(_x(plan, point, label), _setting(plan, eps, label), _case(plan, case, label))


def _x(plan: Plan, point: Any, label: str) -> tuple[float, ...]:
    space, columns = plan.space, {}
    if not isinstance(point, Mapping):
        raise ProblemError(f"{label} is {checks.shown(point)}; give a dict with the value of each variable")
    for key, value in by_element(label, point, space.sizes).items():
        if (name := only_match(key, space.names)) is None or name in columns:
            raise ProblemError(f"{label} has {key!r}, which is no variable; {checks.suggestion(key, space.names)}")
        columns[name] = [value]
    for each in (each for each in space.variables if each.name not in columns and len({*each.bounds}) > 1):
        raise ProblemError(f"{label} has no value for {each.name!r}; give it one")
    (x,) = listed_points(space, plan.rows, columns, [label])
    return space.x(place(space, x) or space.locate(x))


def _setting(plan: Plan, eps: Any, label: str) -> Setting:
    schedule = plan.schedule
    if eps is None and schedule.first == schedule.final:
        return schedule.final
    if eps is None or not schedule.mesh_size_of(setting := Setting.of(eps)):
        known = f"{schedule.first.value} or {schedule.final.value}"
        raise ProblemError(
            f"{label} has eps = {checks.shown(eps)}; give one of the study's precisions, such as {known}"
        )
    return schedule.own(setting)


def _case(plan: Plan, case: Any, label: str) -> str | None:
    if case is None and not plan.cases:
        return None
    if case is None or (name := plan.cases.find(str(case))) is None:
        raise ProblemError(f"{label} has the case {checks.shown(case)}; {checks.suggestion(case, plan.cases.by_name)}")
    return plan.cases.keys[name]
