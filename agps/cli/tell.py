"""Read a table from `agps ask` back, with its outputs added or "failed". Rows without any stay pending."""

import argparse
import math
import re
from collections.abc import Collection, Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

from agps.cli.ask import ERROR, ID, opened, row_of, state_of
from agps.cli.messages import Exit
from agps.cli.run import absolute
from agps.console.wording import counted, printable
from agps.errors import EvaluationError, ProblemError
from agps.problem.reading import checks
from agps.runtime.plan import Plan
from agps.runtime.rows import Rows
from agps.store.export import text_cell
from agps.study import Study
from agps.text import loosely

MOST_ROWS = 1_000_000
FAILED = "failed"  # in place of a number
MOST_ROUNDING = 0.005  # of a variable's range
_THOUSANDS = re.compile(r"[-+]?[0-9]{1,3}[.,][0-9]{3}")
_ELEMENT = re.compile(r"(.+)\[([0-9]+)\]")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, help="the TOML problem file")
    parser.add_argument(
        "table", type=absolute, help="a CSV file or workbook with the column id, and one for each output"
    )
    parser.add_argument("--cache", metavar="DIR", type=absolute, help="default: NAME.agps beside NAME.toml")


def main(options: argparse.Namespace) -> int:
    rows = Rows("the table", options.table, MOST_ROWS)
    with opened(options.problem, options.cache) as (study, plan):
        try:
            answers = _answers(rows, study, plan)
            new = study.tell_all(answers)
        except ProblemError as error:
            raise ProblemError(f"{error}. Nothing was told") from None
        others = {"told before": len(answers) - new, "without outputs": len(rows.places) - len(answers)}
        counts = [f"told {counted(new, 'answer')}", *(f"{count} {kind}" for kind, count in others.items() if count)]
        print(*map(printable, rows.notes), "; ".join(counts), state_of(study, plan), sep="\n")
    return Exit.SUCCESS


def _answers(rows: Rows, study: Study, plan: Plan) -> dict[str, Any]:
    needed, ranges = plan.needed_outputs, {each.name: each.bounds[1] - each.bounds[0] for each in plan.space.variables}
    ids = [str(each or "").strip().lower() for each in rows.values(_header(rows, ID, required=True), as_text=True)]
    for place in (place for place, id in zip(rows.places, ids, strict=True) if not id):
        raise ProblemError(
            f"{rows.label} has no id in {place}; delete that row, or give it the id that it was asked with"
        )
    asked = [row_of(study.request(id), needed) for id in ids]
    inputs = {header: name for name in asked[0] if (header := _header(rows, name, others={*needed, *asked[0]}))}
    for header, name in inputs.items():
        if name != ID:
            _check_unchanged(rows, header, [row.get(name) for row in asked], ranges.get(name.removeprefix("inputs.")))
    errors = rows.values(header, as_text=True) if (header := _header(rows, ERROR)) and ERROR not in needed else None
    columns = dict(
        _outputs(rows, [each for each in rows.names if each not in inputs and not (errors and each == header)], needed)
    )
    answers: dict[str, Any] = {}
    for at, id in enumerate(ids):
        cells = {name: column[at] for name, column in columns.items() if column[at] is not None}
        if (errors and errors[at]) or FAILED in cells.values():
            answer: Any = EvaluationError(errors[at] if errors and errors[at] else "it was told as a failure")
        elif not (answer := _with_arrays(cells, rows.places[at])).keys() & needed:
            continue
        if repr(answers.setdefault(id, answer)) != repr(answer):
            raise ProblemError(f"{rows.label} has two different answers to {id}; keep one")
    return answers


def _header(rows: Rows, name: str, required: bool = False, others: Collection[str] = ()) -> str:
    """In any case of letters, unless that is one of the `others`. Empty, if the table has no such column."""
    alike = [each for each in rows.names if each.casefold() == name.casefold() and each not in others]
    found = next((each for each in (name, text_cell(name), *alike) if each in rows.names), "")
    if required and not found:
        raise ProblemError(f"{rows.label} has no column {name!r}; keep the one that `agps ask` wrote")
    return found


def _check_unchanged(rows: Rows, header: str, asked: list[Any], span: float | None) -> None:
    """A spreadsheet rounds what it saves. Any more is a point that was edited, or one column that was sorted alone."""
    is_text = any(isinstance(each, str) for each in asked)
    for place, cell, wanted in zip(rows.places, rows.values(header, as_text=is_text), asked, strict=True):
        if is_text or not checks.is_number(cell) or not math.isfinite(cell):
            is_same = loosely(str(cell).removeprefix("'")) == loosely(str(wanted).removeprefix("'"))
        else:
            last_digit = 10.0 ** int(Decimal(repr(cell)).normalize().as_tuple().exponent)
            harmless = MOST_ROUNDING * (span if span and math.isfinite(span) else abs(wanted))
            is_same = abs(cell - wanted) <= max(min(0.51 * last_digit, harmless), 1e-9 * abs(wanted))
        if cell is not None and not is_same:
            raise ProblemError(
                f"{rows.label} has {header} = {cell!r} in {place}, but that id was asked with {wanted!r}. The answer "
                "must be for that point; if only this column was sorted or edited, put it back or delete it"
            )


def _outputs(rows: Rows, headers: list[str], needed: set[str]) -> Iterator[tuple[str, list[Any]]]:
    """The columns of numbers. One of remarks is passed over."""
    spelling = {name.casefold(): name for name in needed if name not in headers}
    names = {header: spelling.get(header.casefold(), header) for header in headers}
    stems = {header: element[1] if (element := _ELEMENT.fullmatch(name)) else name for header, name in names.items()}
    for name in sorted(needed - {*names.values(), *stems.values()}):
        if not (_header(rows, ERROR) and all(rows.values(_header(rows, ERROR), as_text=True))):
            hint = checks.suggestion(name, headers).replace("choose from", "it has").replace("there are none", "add it")
            raise ProblemError(f"{rows.label} has no column {name!r}; {hint.rstrip('?')}")
    for header, name in names.items():
        try:
            column = rows.values(header, words=[FAILED])
            for place, cell in zip(rows.places, column, strict=True):
                if isinstance(cell, str) and cell != FAILED:
                    raise ProblemError(f"{rows.label} has {cell!r} under {header!r} in {place}; write a plain number")
            for place, cell, text in zip(rows.places, column, rows.values(header, as_text=True), strict=True):
                if _THOUSANDS.fullmatch(text or "") and abs(cell) >= 1000:  # typed, so perhaps with the wrong mark
                    raise ProblemError(
                        f"{rows.label} has {text!r} under {header!r} in {place}, whose mark may part decimals or "
                        "thousands; write it as the other numbers are, with no mark between thousands"
                    )
        except ProblemError as error:
            if {name, stems[header]} & needed:
                raise ProblemError(str(error).replace("a plain number", f'a plain number, or "{FAILED}"')) from None
        else:
            yield name, column


def _with_arrays(cells: dict[str, Any], place: str) -> dict[str, Any]:
    """The columns name[0], name[1] and so on are one output."""
    outputs, arrays = {}, dict[str, dict[int, Any]]()
    for name, cell in cells.items():
        if element := _ELEMENT.fullmatch(name):
            arrays.setdefault(element[1], {})[int(element[2])] = cell
        else:
            outputs[name] = cell
    for name, elements in arrays.items():
        if max(elements) >= len(elements):
            raise ProblemError(f"the array {name!r} has a gap in {place}; give it every element from {name}[0] on")
        outputs[name] = [elements[at] for at in range(len(elements))]
    return outputs
