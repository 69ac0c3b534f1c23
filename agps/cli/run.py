"""Optimize a problem file. Running it again resumes."""

import argparse
import contextlib
import json
import math
import sys
from dataclasses import fields
from pathlib import Path
from typing import Any

from agps.api import optimize_sync
from agps.cli import messages, problem_file
from agps.cli.messages import Exit
from agps.cli.signals import Interrupted, interruptible
from agps.console.display import Progress
from agps.console.fit_text import error_text
from agps.console.report import feasibility, front_lines, optima_lines, outputs_and_estimates
from agps.console.view import RunView
from agps.console.wording import eps_text, one_line, printable, rounded
from agps.problem.variables import flattened
from agps.result import Result
from agps.search.protocol import Status
from agps.store.lines import plain

OVERRIDES = (
    "cache",
    "workers",
    "max_evaluations",
    "max_time",
    "max_work",
    "starts",
    "retry_failed",
    "accuracy",
    "speedup",
    "verify",
    "known",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_shared_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    good_enough = "end once less than this is left to gain: a number in the cost's units, or a percentage such as 0.1%%"
    parser.add_argument("--accuracy", type=_number_or_text, metavar="AMOUNT", help=good_enough)
    parser.add_argument("--speedup", type=float, metavar="FACTOR", help="a final run's time over a coarsest run's")
    parser.add_argument("--max-work", type=float, metavar="RUNS", help="the budget, in runs at the final precision")
    starts = "how many start points compete, or `auto` to look for the best of many optima within the budget"
    parser.add_argument("--starts", type=lambda text: int(text) if text.isdecimal() else text, metavar="N", help=starts)
    known = parser.add_mutually_exclusive_group()
    known.add_argument("--known", type=absolute, metavar="FILE", help="a table of earlier results to learn from")
    afresh = "learn from no earlier results, not even those of other runs in the cache"
    known.add_argument("--no-known", dest="known", action="store_const", const=False, help=afresh)


def add_shared_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the arguments that a sweep has too."""
    parser.add_argument("problem", type=Path, help="a TOML problem file")
    cache = parser.add_mutually_exclusive_group()
    where = "where results are kept (default: NAME.agps beside NAME.toml)"
    cache.add_argument("--cache", metavar="DIR", type=absolute, help=where)
    cache.add_argument("--no-cache", action="store_true", help="keep nothing on disk")
    parser.add_argument("--workers", type=int, metavar="N", help="evaluations in flight")
    parser.add_argument("--max-evaluations", type=int, metavar="N", help="the budget of the whole run")
    parser.add_argument("--max-time", type=float, metavar="SECONDS", help="the time limit of this call")
    parser.add_argument("--retry-failed", action="store_true", default=None, help="try failed points again first")
    verify = "check the cache by simulating two stored points again (default: when something around it has changed)"
    parser.add_argument("--verify", action=argparse.BooleanOptionalAction, help=verify)
    parser.add_argument("--quiet", action="store_true", help="show no progress")


def absolute(text: str) -> Path:
    """Return a path as an absolute one, since the working directory is about to become the problem file's."""
    return Path(text).expanduser().absolute()


def main(options: argparse.Namespace) -> int:
    code: int
    view = RunView(in_process=True, tells_end=False)
    # What a plugin prints must not end up in the result.
    with interruptible(), contextlib.redirect_stdout(sys.stderr), problem_file.opened(options.problem) as problem:
        try:
            with contextlib.nullcontext() if options.json else messages.no_warning_of_the_result(view):
                result = optimize_sync(problem.evaluator, **arguments_of(problem, options, view))
            code = _exit_code(result)
        except Interrupted as interrupt:
            if not hasattr(interrupt, "result"):
                return interrupt.exit_code
            result, code = interrupt.result, interrupt.exit_code
    if options.json:
        _print_json(result, view)
    else:
        print(_as_text(result, problem.plan.goal.objective, view))
    return code


def arguments_of(problem: problem_file.ProblemFile, options: argparse.Namespace, view: RunView) -> dict[str, Any]:
    arguments = {"cache": problem.path.with_suffix(".agps"), **problem.arguments}
    arguments |= {name: value for name in OVERRIDES if (value := getattr(options, name, None)) is not None}
    if options.no_cache:
        arguments["cache"] = None
    return arguments | {
        "progress": Progress(arguments.get("progress", True) and not options.quiet, view),
        "depends_on": [problem.path.parent, *problem.plan.options.depends_on],
    }


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _exit_code(result: Result) -> Exit:
    if result.status is Status.STORE_FAILED:
        return Exit.STORE_FAILED
    return Exit.SUCCESS if result.success else Exit.UNFINISHED


def _print_json(result: Result, view: RunView) -> None:
    """Print the result as JSON, an evaluation at a time, since all their arrays together may not fit in memory."""
    values = {field.name: getattr(result, field.name) for field in fields(result) if field.name != "history"}
    values["fit"] = result.fit and result.fit.to_json()
    values["front"] = [vars(point) for point in result.front]
    values["optima"] = [vars(each) for each in result.optima]
    head = json.dumps(plain(values | {"fun": None if math.isnan(result.fun) else result.fun}))
    print(head.removesuffix("}"), end=', "history": [')
    for place, each in enumerate(result.history):
        assert view.run is not None
        entry = {field.name: getattr(each, field.name) for field in fields(each)} | {
            "variables": view.run.named(each.x)
        }
        print(", " * bool(place), json.dumps(plain(entry)), sep="", end="")
    print("]}")


def _as_text(result: Result, objective: str, view: RunView) -> str:
    lines = [printable(result.message)]
    if result.front:
        lines += front_lines(view)
    elif result.outputs:
        precision = "" if result.eps is None else f" at eps {eps_text(result.eps)}"
        cost = rounded(result.fun, view.error_of(objective))
        lines.append(f"{one_line(objective)} = {cost}{view.interval(objective)}{precision}{feasibility(view)}")
        lines += [
            f"  {one_line(name)} = {view.variable_text(name, value)}{error_text(result.fit, name)}"
            for name, value in flattened(result.variables).items()
        ]
        lines += [*outputs_and_estimates(view), *optima_lines(view)]
    return "\n".join([*lines, view.counts_text()])
