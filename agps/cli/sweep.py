"""Simulate a grid, a sample or a list of a problem file's points, and write them as CSV. Running it again resumes."""

import argparse
import contextlib
import inspect
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from agps.cli import messages, problem_file, run
from agps.cli.messages import Exit, check_target, table_output
from agps.cli.signals import Interrupted, interruptible
from agps.console.picture import check_picture
from agps.console.view import RunView
from agps.console.wording import brief, printable
from agps.errors import ProblemError
from agps.problem.coordinates.space import Space
from agps.search.protocol import Status
from agps.store.export import write_csv
from agps.sweeps import rows_of, sweep, sweep_sync

EXIT_CODES = {Status.COMPLETED: Exit.SUCCESS, Status.STORE_FAILED: Exit.STORE_FAILED}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    run.add_shared_arguments(parser)
    grid = "a count that spans the bounds, as in width=5, or a list, as in ribs=0,2,4 or ribs=3, for one value"
    parser.add_argument("--grid", action="append", metavar="NAME=VALUES", help=grid)
    parser.add_argument("--sample", type=int, metavar="N", help="so many points that fill the feasible set")
    parser.add_argument("--points", type=run.absolute, metavar="FILE", help="a table with a row for each point")
    scatter = "make a tolerance study: a variable's standard deviation, as in t=0.02 or load=5%%; repeat it for others"
    parser.add_argument("--scatter", action="append", metavar="NAME=AMOUNT", help=scatter)
    around = "the design to scatter, or to simulate once: best, for the cache's latest answer, or NAME=VALUE,NAME=VALUE"
    parser.add_argument("--around", metavar="DESIGN", help=around)
    parser.add_argument("--seed", type=int, metavar="N", help="chooses the sample")
    eps = "the precision: a value, final, or NAME=VALUE,NAME=VALUE (default: the coarsest)"
    parser.add_argument("--eps", metavar="E", help=eps)
    plot = "also draw each output against each variable, as .png, .svg or .pdf"
    parser.add_argument("--plot", type=run.absolute, metavar="FILE", help=plot)
    parser.add_argument("--no-arrays", action="store_true", help="leave out the outputs that are arrays")


def main(options: argparse.Namespace) -> int:
    if (
        options.grid is None
        and options.sample is None
        and options.points is None
        and not (options.scatter or options.around)
    ):
        raise ProblemError(
            "there is nothing to sweep; give --grid NAME=COUNT, --grid NAME=A,B,C, --sample N or --points FILE"
        )
    if options.plot:
        check_target(options.plot)
        check_picture(options.plot)
    view, code = RunView(in_process=True, tells_end=False), 0
    opened = problem_file.opened(options.problem, has_goal=False)
    with interruptible(), contextlib.redirect_stdout(sys.stderr), opened as problem:
        try:
            with messages.no_warning_of_the_result(view):
                table = sweep_sync(problem.evaluator, **_arguments(problem, options, view))
        except Interrupted as interrupt:
            if not hasattr(interrupt, "result"):
                return interrupt.exit_code
            table, code = interrupt.result, interrupt.exit_code
    write_csv(rows_of(table), table_output(), not options.no_arrays)
    sys.stdout.flush()
    failures = [f"{each.label}: {brief(each.latest.error or '')}" for each in view.failures]
    lines = [f"{printable(table.message)}; {view.counts_text()}", *failures, table.summary()]
    print("\n".join(filter(None, lines)), file=sys.stderr)
    if options.plot and not code:
        table.plot(options.plot)
    return code or EXIT_CODES.get(table.status, Exit.UNFINISHED)


def _arguments(problem: problem_file.ProblemFile, options: argparse.Namespace, view: RunView) -> dict[str, Any]:
    """Return the arguments of `sweep`. The file's budgets are left out, since they are those of its optimization."""
    if problem.plan.replications:
        raise ProblemError("a sweep has no replications; drop that section, and make the seed a variable or a setting")
    given = run.arguments_of(problem, options, view) | {name: getattr(options, name) for name in _OWN}
    given["seed"] = problem.plan.seed if options.seed is None else options.seed
    given["grid"] = options.grid and _read_grid(options.grid, problem.plan.space)
    given["scatter"] = options.scatter and _read_named("--scatter", ",".join(options.scatter))
    given["around"] = options.around if options.around in (None, "best") else _read_named("--around", options.around)
    if options.eps is not None:
        if problem.arguments["precision"] is None:
            raise ProblemError(
                f"--eps is given, but {Path(options.problem)} has no [precision]; drop the one or add the other"
            )
        given["eps"] = _read_eps(options.eps)
    return {name: value for name, value in given.items() if name in inspect.signature(sweep).parameters}


_OWN = "sample", "points", "max_evaluations", "max_time"


def _read_grid(texts: Sequence[str], space: Space) -> dict[str, Any]:
    grid: dict[str, Any] = {}
    for text in texts:
        name, equals, values = (part.strip() for part in text.partition("="))
        if not equals or not values:
            raise ProblemError(f"--grid is {text!r}; write {name}=5 for a count, or {name}=1,2,4 for a list")
        if name in grid:
            raise ProblemError(f"--grid names {name!r} twice; list all its values in one")
        choices = {str(each): each for each in dict(zip(space.names, space.choices, strict=True)).get(name, ())}
        if values in choices:
            grid[name] = [choices[values]]
        elif re.fullmatch("[0-9]+", values):
            grid[name] = int(values)
        else:
            words = [word.strip() for word in values.removesuffix(",").split(",")]
            grid[name] = [choices.get(word, _value(word)) for word in words]
    return grid


def _read_eps(text: str) -> Any:
    return _read_named("--eps", text) if "=" in text else _value(text)


def _read_named(flag: str, text: str) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for name, equals, value in (part.partition("=") for part in text.split(",")):
        if not equals:
            raise ProblemError(f"{flag} has {name!r}; write NAME=VALUE, with a point in a decimal number")
        if name.strip() in values:
            raise ProblemError(f"{flag} names {name.strip()!r} twice; give it once")
        values[name.strip()] = _value(value)
    return values


def _value(word: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(word)
    return word.strip()
