"""This module reads a problem file into the arguments of `optimize`. See docs/problem-file.md."""

import contextlib
import inspect
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from agps.cli import toml_file
from agps.cli.draft import check_filled
from agps.cli.keys import FILE_OPTIONS, HOMES, OF_A_FIT, OF_PRECISION, SECTIONS, check_keys
from agps.cli.plugins import find_plugin
from agps.cli.toml_file import backslash_hint, dot_hint
from agps.curve import Curve
from agps.errors import AgpsError, ProblemError
from agps.evaluator import Evaluator
from agps.optimization import plan_for
from agps.problem.constraints import LinearConstraint, OutputConstraint
from agps.problem.goals.least_squares import LeastSquares
from agps.problem.goals.trade_off import TradeOff
from agps.problem.precision import Levels, Precision
from agps.problem.reading import checks
from agps.problem.replications import Replications
from agps.problem.variables import Variable
from agps.runtime.callables import as_evaluator
from agps.runtime.hand_run import ByHand
from agps.runtime.plan import Plan
from agps.runtime.simulator import validated

T = TypeVar("T")


@dataclass(frozen=True)
class ProblemFile:
    path: Path
    evaluator: Evaluator
    arguments: dict[str, Any]  # of optimize, but for the cost
    plan: Plan  # those arguments, checked
    settings: dict[str, Any]  # of the evaluator


@contextlib.contextmanager
def opened(path: Path, *, has_goal: bool = True, by_hand: bool = False) -> Iterator[ProblemFile]:
    """Yield the checked problem. Within the block the working directory is its folder, so its paths need no resolving.

    A file that is only served needs no goal, since each client brings its own. A study needs no evaluator.
    """
    with _within(f"{path}:"):
        text = toml_file.read_text(path)
        table = toml_file.parse(text)
        check_filled(table)
    absolute = path.absolute()
    with contextlib.chdir(absolute.parent):
        try:
            problem = _read_problem(absolute, table, has_goal, by_hand)
        except ProblemError as error:
            message = re.sub(r"^(derived(?:_per_case)?)\['(.*?)'\]", r"[\1] \2", str(error))
            raise ProblemError(f"{path}: {message}{dot_hint(text, message)}{backslash_hint(text, message)}") from error
        yield problem


def _read_problem(path: Path, table: dict[str, Any], has_goal: bool, by_hand: bool) -> ProblemFile:
    homes = dict.fromkeys(_evaluator_keys(table.get("evaluator")), "under [evaluator]") | HOMES
    check_keys(table, SECTIONS, required=("variables",), homes=homes)
    if "evaluator" not in table and not by_hand:
        raise ProblemError("lacks the key 'evaluator'; add it, or use `agps ask` to simulate by hand")
    for section in ("derived", "derived_per_case"):
        if "cases" not in table and isinstance(entries := table.get(section), dict) and "cases" in entries:
            raise ProblemError(f"[{section}] has the key 'cases'; it belongs {HOMES['cases']}")
    with _within("[variables]"):
        variables = [_read_variable(name, entry) for name, entry in _table(table["variables"]).items()]
        if not variables:
            raise ProblemError("is empty; add a line such as x = { start = 1.0 }")
    with _within("[precision]"):
        precision = _read_precision(table.get("precision"))
    with _within("[[constraints]]"):
        if isinstance(table.get("constraints"), dict):
            raise ProblemError("is written with single brackets; head each constraint with [[constraints]]")
        entries = checks.sequence("constraints", table.get("constraints", []), "each its own [[constraints]] table")
        constraints = [_read_constraint(number, entry) for number, entry in enumerate(entries, 1)]
    with _within("[options]"):
        options = _table(table.get("options", {}))
        check_keys(options, [*FILE_OPTIONS, *OF_A_FIT], homes=homes)
        checks.flag("progress", options.get("progress", True))
    options = _with_fit(options, table.get("fit")) if has_goal else _without(options, *OF_A_FIT, "known")
    with _within("[derived]"):
        derived = _read_derived(table.get("derived", {}))
    arguments = {"x0": variables, "constraints": constraints, "precision": precision, "derived": derived, **options}
    with _within("[derived_per_case]"):
        arguments |= {"cases": table.get("cases"), "derived_per_case": _read_derived(table.get("derived_per_case", {}))}
    if "replications" in table:
        with _within("[replications]"):
            arguments["replications"] = _build(Replications, _table(table["replications"]))
    plan = plan_for(**arguments)
    if has_goal:
        plan.check_objectives()
    if by_hand:
        return ProblemFile(path, ByHand(), arguments, plan, {})
    with _within("[evaluator]"):
        evaluator = _read_evaluator(table["evaluator"])
    if has_goal and (provides := getattr(evaluator, "provides", None)):
        _check_outputs(plan, constraints, provides())
    with _within("[evaluator]"):
        validated(evaluator, plan)
    return ProblemFile(path, evaluator, arguments, plan, table["evaluator"])


def _check_outputs(plan: Plan, constraints: Sequence[object], provided: Collection[str]) -> None:
    plan.per_case.check_sources(provided)
    plan.derived.check_sources(known := plan.cases.joined_names([*provided, *plan.per_case.formulas]))
    known += plan.derived.formulas
    wanted = {"[options] the objective": plan.goal.objective} if plan.goal.fit is None else {}
    if isinstance(plan.goal, TradeOff):
        wanted = {f"[options] objective {at}:": name for at, (name, _) in enumerate(plan.goal.objectives, 1)}
    for number, curve in enumerate(plan.goal.fit.data if plan.goal.fit else (), 1):
        places = f"[[fit]] number {number}: the output", f"[[fit]] number {number}: along"
        wanted |= dict(zip(places, curve.series().outputs, strict=False))
    wanted |= {
        f"[[constraints]] number {number}: the output": each.name
        for number, each in enumerate(constraints, 1)
        if isinstance(each, OutputConstraint)
    }
    for place, name in wanted.items():
        if name not in known and name in plan.space.given_names:
            raise ProblemError(
                f"{place} {name!r} is a variable, not an output; give it a second name in [derived], "
                f'as in size = "{name}", and use that'
            )
        if name not in known:
            raise ProblemError(f"{place} {name!r} is neither read nor derived; {checks.suggestion(name, known)}")


def _with_fit(options: dict[str, Any], entries: object) -> dict[str, Any]:
    """Return the options, with any [[fit]] as their objective."""
    if entries is None:
        for key in (key for key in OF_A_FIT if key in options):
            raise ProblemError(
                f"[options] has {'a ' * (key == 'loss')}{key}, but there is no [[fit]] for it; add one, or drop that"
            )
        return options
    if "objective" in options:
        raise ProblemError("[options] has an objective, but [[fit]] is the objective already; drop one of them")
    with _within("[[fit]]"):
        if not isinstance(entries, list) or not entries:
            raise ProblemError("needs double brackets; head each measured curve with [[fit]]")
        curves = [_read_curve(number, entry) for number, entry in enumerate(entries, 1)]
        LeastSquares(curves)  # so that a fault of the curves is not blamed on the loss
    with _within("[options]"):
        fit = LeastSquares(curves, **{key: options[key] for key in OF_A_FIT if key in options})
        return _without(options, *OF_A_FIT) | {"objective": fit}


def _read_curve(number: int, entry: object) -> Curve:
    with _within(f"number {number}:"):
        return _build(Curve, _table(entry))


def _without(table: dict[str, Any], *keys: str) -> dict[str, Any]:
    return {name: value for name, value in table.items() if name not in keys}


def _read_derived(entry: object) -> dict[str, Any]:
    for name, formula in (table := _table(entry)).items():
        if not (isinstance(formula, str) or checks.is_number(formula)):
            raise ProblemError(f'{name} is {checks.shown(formula)}; give an expression in quotes, as in "width / 2"')
    return table


def _read_variable(name: str, entry: object) -> Variable:
    with _within(f"{name}:"):
        if isinstance(entry, dict) and "name" in entry:
            raise ProblemError("the key is already the name; drop 'name'")
        keywords = entry if isinstance(entry, dict) else {"start": entry}
        if isinstance(values := keywords.get("values"), list) and any(isinstance(each, str) for each in values):
            raise ProblemError("'values' takes numbers without quotes; for texts, write 'choices' instead")
        return _build(Variable, {"name": name, **keywords})


def _read_constraint(number: int, entry: object) -> LinearConstraint | OutputConstraint:
    with _within(f"number {number}:"):
        if "output" in (table := _table(entry)):
            if "coefficients" in table:
                raise ProblemError("has both 'output' and 'coefficients'; give each its own [[constraints]] table")
            check_keys(table, ["output", "lower", "upper"])
            return OutputConstraint(table["output"], table.get("lower"), table.get("upper"))
        keywords = {"name": f"constraint {number}", **table}
        check_keys(keywords, ["coefficients", "output", "lower", "upper", "name"])
        if "coefficients" not in keywords:
            raise ProblemError("has nothing to limit; add 'coefficients' by variable, or the name of an 'output'")
        with _within("coefficients"):
            coefficients = _table(keywords.pop("coefficients"))
            for name, value in coefficients.items():
                for each in value if isinstance(value, list) else [value]:
                    checks.number(name, each)
            return LinearConstraint(coefficients, **keywords)


def _read_precision(entry: object) -> Any:
    if not isinstance(entry, dict):
        return entry
    if not any(isinstance(part, dict) for part in entry.values()):
        return _read_rule(entry)
    rules = {}
    for name, part in entry.items():
        with _within(f"{name}:"):
            if name in ("initial", "final", "levels") and not isinstance(part, dict):
                raise ProblemError("stands beside named precisions; move it into a [precision.NAME] of its own")
            rules[name] = _read_rule(part) if isinstance(part, dict) else part
    return rules


def _read_rule(entry: dict[str, Any]) -> Precision | Levels:
    check_keys(entry, OF_PRECISION)
    if "levels" in entry and (mixed := entry.keys() & inspect.signature(Precision).parameters):
        raise ProblemError(f"has both 'levels' and {min(mixed)!r}; give either levels, or initial and final")
    if "shrink" in entry and "levels" not in entry:
        raise ProblemError("has 'shrink' but no 'levels'; a range from initial to final takes an 'order' instead")
    return _build(Levels, entry) if "levels" in entry else _build(Precision, entry)


def _read_evaluator(entry: object) -> Evaluator:
    keywords = dict(_table(entry))
    if "kind" not in keywords:
        check_keys(keywords.keys() & {"type", "Kind"}, ["kind"])
        raise ProblemError("lacks the key 'kind'; `agps plugins` lists the kinds")
    plugin = find_plugin(keywords.pop("kind"))
    if isinstance(keywords.get("evaluator"), dict):  # a plugin that wraps another
        with _within("evaluator:"):
            keywords["evaluator"] = _read_evaluator(keywords["evaluator"])
    try:
        return as_evaluator(_build(plugin, keywords))
    except AgpsError:
        raise
    except Exception as error:
        raise ProblemError(f"the plugin refused its settings: {type(error).__name__}: {error}") from error


def _evaluator_keys(entry: Any) -> list[str]:
    """Return the evaluator's keys, or none if the section is itself wrong. That is said when it is read."""
    try:
        return list(inspect.signature(find_plugin(entry["kind"])).parameters)
    except (LookupError, TypeError, ValueError):
        return []


def _build(make: Callable[..., T], keywords: dict[str, Any]) -> T:
    parameters = inspect.signature(make).parameters.values()
    named = [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
    required = [each.name for each in named if each.default is each.empty]
    check_keys(keywords, keywords if takes_any else [each.name for each in named], required)
    return make(**keywords)


def _table(entry: object) -> dict[str, Any]:
    if not isinstance(entry, dict):
        raise ProblemError(f"is {checks.shown(entry)}; give a table of key = value lines")
    return entry


@contextlib.contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except ProblemError as error:
        raise ProblemError(f"{place} {error}") from error
