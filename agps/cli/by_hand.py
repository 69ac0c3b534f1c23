"""What `ask` and `tell` share: a problem file as a study, and its requests as rows of a table."""

import contextlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from agps.cli import problem_file
from agps.console.wording import counted, one_line, printable
from agps.evaluator import Request
from agps.runtime.planning.plan import Plan
from agps.study import NOT_BY_HAND, Study

ID, ERROR = "id", "error"


@contextlib.contextmanager
def opened(path: Path, cache: Path | None) -> Iterator[tuple[Study, Plan]]:
    with problem_file.opened(path, by_hand=True) as problem:
        arguments = {name: value for name, value in problem.arguments.items() if name not in NOT_BY_HAND}
        arguments["cache"] = cache or arguments.get("cache") or problem.path.with_suffix(".agps")
        with Study(**arguments) as study:
            yield study, problem.plan


def row_of(request: Request, outputs: set[str]) -> dict[str, Any]:
    """By header. An input that has the name of an output or of another column gets a prefix."""
    eps = request.eps
    precisions = {f"eps.{name}": value for name, value in eps.items()} if isinstance(eps, Mapping) else {"eps": eps}
    row: dict[str, Any] = {
        ID: request.id,
        "case": request.case.name if request.case is not None else None,
        "seed": request.seed,
    }
    row = {name: value for name, value in (row | precisions).items() if value is not None}
    for name, value in {**(request.case or {}), **request.variables, **request.derived}.items():
        if isinstance(value, int | float | str):
            row[f"inputs.{name}" if name in (*row, *outputs, ERROR) else name] = value
    return row


def state_of(study: Study, plan: Plan) -> str:
    result, lines = study.result, []
    if study.done:
        lines.append(f"the study is done: {printable(result.message)}")
    elif pending := study.pending:
        lines.append(f"{counted(len(pending), 'request')} still to be told")
    if result.outputs and not result.front:
        point = ", ".join(f"{name} = {value!r}" for name, value in result.variables.items())
        interval = " (from {:.6g} to {:.6g})".format(*result.interval) if result.interval else ""
        lines.append(one_line(f"best {plan.goal.objective} = {result.fun:.10g}{interval}, at {point}"))
    return "\n".join(lines)
