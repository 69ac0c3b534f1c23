"""Write the next points of a study by hand as CSV. Add their outputs as columns, and give that to `agps tell`."""

import argparse
import contextlib
import csv
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from agps.cli import problem_file
from agps.cli.messages import Exit, table_output
from agps.cli.run import absolute
from agps.console.wording import counted, one_line, printable
from agps.evaluator import Request
from agps.options import MAX_WORKERS
from agps.problem.reading import checks
from agps.problem.variables import flattened
from agps.runtime.plan import Plan
from agps.store.export import text_cell
from agps.study import NOT_BY_HAND, Study

ID, ERROR = "id", "error"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, help="a TOML problem file, which needs no [evaluator]")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("-n", type=int, metavar="N", help="at most so many new points (default: the file's workers)")
    which.add_argument("--pending", action="store_true", help="no new points, but those that are still to be told")
    parser.add_argument("--cache", metavar="DIR", type=absolute, help="default: NAME.agps beside NAME.toml")


def main(options: argparse.Namespace) -> int:
    count = None if options.n is None else checks.whole("-n", options.n, least=1, most=MAX_WORKERS)
    with opened(options.problem, options.cache) as (study, plan):
        requests = study.pending if options.pending else study.ask(count or plan.options.workers)
        outputs, state = plan.needed_outputs, state_of(study, plan)
        header = row_of(plan.request(plan.simulations_of(plan.start)[0]), outputs)
    writer = csv.writer(table_output(), lineterminator="\n")
    writer.writerow(map(text_cell, header))
    for row in (row_of(request, outputs) for request in requests):
        writer.writerow(text_cell(cell) if isinstance(cell, str) else cell for cell in map(row.get, header))
    if requests:
        state += "\n" + one_line(f"add a column for {', '.join(sorted(outputs))}, and give the table to `agps tell`")
    elif not study.done and not options.pending:
        state += "\nthe search needs answers first, and `agps ask --pending` lists those points again"
    print(state.strip(), file=sys.stderr)
    return Exit.SUCCESS


@contextlib.contextmanager
def opened(path: Path, cache: Path | None) -> Iterator[tuple[Study, Plan]]:
    with problem_file.opened(path, by_hand=True) as problem:
        arguments = {name: value for name, value in problem.arguments.items() if name not in NOT_BY_HAND}
        arguments["cache"] = cache or arguments.get("cache") or problem.path.with_suffix(".agps")
        with Study(**arguments) as study:
            yield study, problem.plan


def row_of(request: Request, outputs: set[str]) -> dict[str, Any]:
    """Return a request's cells by their headers.

    An input that has the name of an output or of another column gets a prefix.
    """
    eps = request.eps
    precisions = {f"eps.{name}": value for name, value in eps.items()} if isinstance(eps, Mapping) else {"eps": eps}
    row: dict[str, Any] = {
        ID: request.id,
        "case": request.case.name if request.case is not None else None,
        "seed": request.seed,
    }
    row = {name: value for name, value in (row | precisions).items() if value is not None}
    for name, value in {**(request.case or {}), **flattened(request.variables), **request.derived}.items():
        if isinstance(value, int | float | str):
            row[f"inputs.{name}" if name in (*row, *outputs, ERROR) else name] = value
    return row


def state_of(study: Study, plan: Plan) -> str:
    result, lines = study.result, []
    if study.done and result.status == "start_failed":
        lines.append("the start point has failed, so `agps ask` offers it again; or choose another start")
    elif study.done:
        lines.append(f"the study is done: {printable(result.message)}")
    elif pending := study.pending:
        lines.append(f"{counted(len(pending), 'request')} still to be told")
    if result.outputs and not result.front:
        point = ", ".join(f"{name} = {value!r}" for name, value in flattened(result.variables).items())
        interval = " (from {:.6g} to {:.6g})".format(*result.interval) if result.interval else ""
        lines.append(one_line(f"best {plan.goal.objective} = {result.fun:.10g}{interval}, at {point}"))
    return "\n".join(lines)
