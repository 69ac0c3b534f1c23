"""This module lets through only the requests that the problem file declares."""

import json
from collections.abc import Collection, Sequence
from typing import Any

from agps.errors import EvaluationError, ProblemError
from agps.evaluator import Request
from agps.problem.cases import NAME, Case, Cases
from agps.problem.precision import SLACK, Eps, Levels, Precision, Setting
from agps.problem.reading import checks
from agps.problem.replications import LARGEST_SEED
from agps.problem.variables import Choice, Variable, by_element
from agps.runtime.plan import Plan
from agps.search.protocol import Trial


def read_body(content: bytes) -> dict[str, Any]:
    try:
        body = json.loads(content)
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise ProblemError('the body is not a JSON object; send {"variables": {...}, "eps": ...}')
    optional = dict.fromkeys(["eps", "fingerprint", "case", "seed"])
    return _table("the body", optional | body, ("variables", *optional))


def admit(plan: Plan, body: dict[str, Any], needed: Collection[str] = ()) -> Request:
    """Check a request's body against the plan, and return it as a Request.

    ProblemError means that the client is set up wrongly; EvaluationError, that only this point is refused.
    `needed` are the derived values that the evaluator reads.
    """
    values = by_element("variables", _table("variables", body["variables"], plan.space.given_names), plan.space.sizes)
    given, eps = plan.schedule.given, body["eps"]
    if isinstance(given, dict):
        parts = _table("eps", eps, given)
        eps = {name: _admit_eps(f"eps.{name}", rule, parts[name]) for name, rule in given.items()}
    else:
        eps = _admit_eps("eps", given, eps)
    x = tuple(
        _admit_choice(each.name, choices, values[each.name]) if choices else admit_value(each, values[each.name])
        for each, choices in zip(plan.space.variables, plan.space.choices, strict=True)
    )
    if (body.get("seed") is None) == bool(plan.replications):
        raise ProblemError("only one of the client and the server has replications; give them to both, or to neither")
    seed = checks.whole("seed", body["seed"], least=1, most=LARGEST_SEED) if plan.replications else None
    request = plan.request(Trial(x, Setting.of(eps), seed=seed), needed)
    if body.get("case") is not None and not plan.cases:
        raise ProblemError("the request has a case, but the server's problem file has none; give it the cases too")
    return plan.in_case(request, _admit_case(plan.cases, body["case"]), needed) if plan.cases else request


def _admit_case(cases: Cases, given: object) -> Case:
    """Return the client's case. It may bring cases of its own, but only with texts that the server's file has."""
    parts = _table("case", given, ("name", "settings"))
    if not isinstance(parts["name"], str) or not isinstance(parts["settings"], dict):
        raise ProblemError(f"case is {checks.shown(given)}; give a text as its name, and an object as its settings")
    sent, model = parts["settings"] | {NAME: parts["name"]}, next(iter(cases))
    admitted = {**model, NAME: model.name}
    for name in cases.read:
        if name not in sent:
            raise ProblemError(f"the case lacks the setting {name!r}; add it")
        declared = [case.name if name == NAME else case[name] for case in cases]
        if isinstance(value := sent[name], str) or all(isinstance(each, str) for each in declared):
            if value not in declared:
                raise ProblemError(
                    f"the case has {name} = {checks.shown(value)}, but the server's cases have only "
                    f"{checks.shown(list(dict.fromkeys(declared)))}; add such a case to the server's problem file"
                )
        else:
            checks.number(f"the setting {name!r}", value)
        admitted[name] = value
    return Case(admitted.pop(NAME), admitted)


def _admit_choice(name: str, choices: Sequence[Choice], value: Any) -> float:
    """Return a choice's index in the server's list. A client sends no index, since its list may be in another order."""
    if isinstance(value, bool) or value not in choices:
        raise ProblemError(
            f"variable {name!r} is {checks.shown(value)}, but the server's choices are {checks.shown(list(choices))}; "
            "give it only choices from among those"
        )
    return float(choices.index(value))


def admit_value(variable: Variable, value: object) -> float:
    number = checks.number(f"variable {variable.name!r}", value)
    lower, upper = variable.bounds
    if not lower <= number <= upper:
        raise EvaluationError(f"variable {variable.name!r} is {number}, outside the server's bounds [{lower}, {upper}]")
    if not variable.admits(number):
        raise ProblemError(f"variable {variable.name!r} is {number}, but takes {variable.kind}; declare it so")
    return number


def _admit_eps(label: str, rule: Any, eps: object) -> Eps:
    if isinstance(rule, Precision):
        if not checks.is_number(eps) or not rule.final <= checks.number(label, eps) <= rule.initial * SLACK:
            raise ProblemError(
                f"{label} is {checks.shown(eps)}; keep the precision between {rule.initial:g} and {rule.final:g}"
            )
        return checks.number(label, eps)
    levels = list(rule.levels) if isinstance(rule, Levels) else [rule]
    try:
        # The declared level is passed on, not the client's spelling of it: 4, not 4.0.
        return levels[[Setting.of(level) for level in levels].index(Setting.of(eps))]
    except (ValueError, RecursionError):
        fix = "leave the precision out" if rule is None else f"give one of {checks.shown(levels)}"
        raise ProblemError(f"{label} is {checks.shown(eps)}; {fix}") from None


def _table(label: str, value: object, keys: Collection[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ProblemError(f"{label} is {checks.shown(value)}; give an object with the keys {checks.shown(list(keys))}")
    if unknown := sorted(value.keys() - keys):
        raise ProblemError(
            f"{label} has the unknown key {checks.shown(unknown[0])}; {checks.suggestion(unknown[0][:100], keys)}"
        )
    if missing := [key for key in keys if key not in value]:
        raise ProblemError(f"{label} lacks the key {missing[0]!r}; add it")
    return value
