"""Read a table from `agps ask` back, with its outputs added or "failed". Rows without any stay pending."""

import argparse
import math
import re
from collections.abc import Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from typing import Any

from agps.cli.ask import ERROR, ID, opened, row_of, state_of
from agps.cli.messages import Exit
from agps.cli.run import absolute
from agps.console.wording import counted, printable
from agps.errors import EvaluationError, ProblemError
from agps.problem.reading import checks
from agps.problem.reading.foreign import WithUnit
from agps.runtime.own_points import read_own_point
from agps.runtime.plan import Plan
from agps.runtime.rows import Rows
from agps.search.protocol import Trial
from agps.study import Study
from agps.tables.cells import has_number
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
    parser.add_argument("--correct", action="store_true", help="let the table replace answers that were told before")


def main(options: argparse.Namespace) -> int:
    rows = Rows("the table", options.table, MOST_ROWS)
    with opened(options.problem, options.cache) as (study, plan):
        try:
            answers = list(_answers(rows, study, plan))
            new = study._enter(answers, may_correct=options.correct)
        except ProblemError as error:
            raise ProblemError(f"{error}. Nothing was told") from None
        others = {
            "told before": len(answers) - new,
            "without outputs": len(rows.places) - len(answers),
            "at a point of your own": sum(isinstance(key, Trial) for key, _ in answers),
            "failed": sum(isinstance(answer, EvaluationError) for _, answer in answers),
        }
        counts = [
            f"{'told or corrected' if options.correct else 'told'} {counted(new, 'answer')}",
            *(f"{count} {kind}" for kind, count in others.items() if count),
        ]
        print(*map(printable, rows.notes), "; ".join(counts), state_of(study, plan), sep="\n")
    return Exit.SUCCESS


def _answers(rows: Rows, study: Study, plan: Plan) -> Iterator[tuple[str | Trial, Any]]:
    """Yield the id or point, and the answer, of each row that has outputs or a failure."""
    needed, ranges = plan.needed_outputs, {each.name: each.bounds[1] - each.bounds[0] for each in plan.space.variables}
    usual = row_of(plan.request(plan.simulations_of(plan.start)[0]), needed)
    inputs = {name: header for name in usual if (header := rows.find(name, {*needed, *usual}))}
    cells = rows.values(inputs[ID], as_text=True) if ID in inputs else [None] * len(rows.places)
    ids = [str(each or "").strip().lower() for each in cells]
    pending = {each.id for each in study.pending}
    asked = [row_of(study.request(id), needed) if id else {} for id in ids]
    for name, header in ((name, header) for name, header in inputs.items() if name != ID):
        _check_unchanged(rows, header, [row.get(name) for row in asked], ranges.get(name.removeprefix("inputs.")))
    points = {} if all(ids) else _own_points(rows, plan, inputs, usual, ids)
    error = None if ERROR in needed else rows.find(ERROR, needed)
    error = None if error and rows.unit(error) else error  # with a unit, it is a measurement's uncertainty
    reasons = rows.values(error, as_text=True) if error else [None] * len(ids)
    headers = [each for each in rows.names if each not in inputs.values() and each != error]
    columns = dict(_outputs(rows, headers, needed, is_needless=all(reasons) or not ({"", *pending} & {*ids})))
    for at, (id, reason, place) in enumerate(zip(ids, reasons, rows.places, strict=True)):
        row = {name: column[at] for name, column in columns.items() if column[at] is not None}
        outputs = _with_arrays({name: cell for name, cell in row.items() if cell != FAILED}, place)
        if reason and has_number([reason]) and outputs.keys() & needed:
            raise ProblemError(
                f"{rows.label} has both outputs and {error} = {reason} in {place}. That column is for the reason of a "
                f'failure; rename it if it holds an uncertainty, and else write "{FAILED}" in place of the outputs'
            )
        if reason or FAILED in row.values():
            yield id or points[at], EvaluationError(reason or "it was told as a failure")
        elif outputs.keys() & needed or (outputs and id and id not in pending):
            yield id or points[at], outputs


def _own_points(
    rows: Rows, plan: Plan, inputs: Mapping[str, str], usual: Mapping[str, Any], ids: list[str]
) -> dict[int, Trial]:
    """Return the point of each row without an id, by the row's index."""
    columns = {name: rows.values(header, as_text=isinstance(usual[name], str)) for name, header in inputs.items()}
    points = {}
    for at in (at for at, id in enumerate(ids) if not id):
        row = {name: column[at] for name, column in columns.items() if column[at] is not None}
        names = {name: f"inputs.{name}" if f"inputs.{name}" in usual else name for name in plan.space.names}
        named = {name.removeprefix("eps."): each for name, each in row.items() if name.startswith("eps.")}
        try:
            point = {name: row[header] for name, header in names.items() if header in row}
            points[at] = read_own_point(plan, point, row.get("eps", named or None), row.get("case"), "it")
        except ProblemError as error:
            lack = f"no id in {rows.places[at]}" if ID in inputs else f"no column {ID!r}"
            raise ProblemError(f"{rows.label} has {lack}, and that row is no point of your own: {error}") from None
    return points


def _check_unchanged(rows: Rows, header: str, asked: list[Any], span: float | None) -> None:
    """Refuse an input column that differs from what was asked by more than a spreadsheet's rounding."""
    is_text = any(isinstance(each, str) for each in asked)
    for place, cell, wanted in zip(rows.places, rows.values(header, as_text=is_text), asked, strict=True):
        if wanted is None:
            continue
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


def _outputs(rows: Rows, headers: list[str], needed: set[str], is_needless: bool) -> Iterator[tuple[str, list[Any]]]:
    """Yield the columns of numbers, with their units. A column of remarks is passed over, and NaN is a gap.

    `is_needless` says that every row has failed or was told before, so that the needed columns may be missing.
    """
    names = {header: header for header in headers}
    names |= {header: name for name in needed if (header := rows.find(name, needed)) in names and header}
    stems = {header: element[1] if (element := _ELEMENT.fullmatch(name)) else name for header, name in names.items()}
    for name in [] if is_needless else sorted(needed - {*names.values(), *stems.values()}):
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
            yield name, [_with_unit(cell, rows.unit(header)) for cell in column]


def _with_unit(cell: Any, unit: str) -> Any:
    if not checks.is_number(cell):
        return cell
    return None if math.isnan(cell) else WithUnit(cell, unit) if unit else cell


def _with_arrays(cells: dict[str, Any], place: str) -> dict[str, Any]:
    """Return a row's outputs, with the columns name[0], name[1] and so on joined into one array."""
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
