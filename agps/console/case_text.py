"""Cases as a table of plain text."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from agps.console.wording import counted, one_line, plus_minus, value_text
from agps.outputs import Outputs, numbers_of

MOST_SHOWN = 30  # cases


def case_table(
    cases: Sequence[str], columns: Mapping[str, Sequence[Any]], vital: Collection[str] = ()
) -> Iterator[str]:
    """The first cases, and any others that are `vital`. None is a gap."""
    shown = [at for at, name in enumerate(cases) if at < MOST_SHOWN or name in vital]
    texts = [["case", *(one_line(cases[at]) for at in shown)]]
    for name, values in columns.items():
        texts.append([one_line(name), *("" if values[at] is None else value_text(values[at], 9) for at in shown)])
    widths = [max(map(len, column)) for column in texts]
    for name, *cells in zip(*texts, strict=True):
        yield "   ".join([f"  {name:{widths[0]}}", *map(str.rjust, cells, widths[1:])]).rstrip()
    if len(shown) < len(cases):
        yield f"  and {counted(len(cases) - len(shown), 'more case')}"


def outputs_by_case(
    cases: Sequence[str], outputs: Outputs, vital: Collection[str] = (), errors: Mapping[str, Any] = {}
) -> Iterator[str]:
    """Those that are numbers, with any standard errors."""
    numbers = {name: value_text(value, 9) + plus_minus(errors.get(name)) for name, value in numbers_of(outputs).items()}
    names = dict.fromkeys(
        name.removeprefix(f"{case}.") for case in cases[:1] for name in numbers if name.startswith(f"{case}.")
    )
    if names:
        yield from case_table(cases, {name: [numbers.get(f"{case}.{name}") for case in cases] for name in names}, vital)


def of_the_point(cases: Collection[str], outputs: Outputs) -> list[str]:
    """The names of the outputs that are no single case's."""
    known = set(cases)
    return [name for name in outputs if not any(name[:at] in known for at, each in enumerate(name) if each == ".")]
