"""This module writes values as text that is safe to print."""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

from rich.cells import cell_len

from agps.outputs import Outputs, extremes_of, numbers_of, sizes_of
from agps.problem.precision import Eps
from agps.problem.reading import checks

_FRACTION_OR_PATH = re.compile(r"\d[.eE][-+]?\d|[/\\]")
_COLOURS = re.compile(r"\x1b\[[0-9;]*m")
MOST_SHOWN = 30  # cases


def printable(text: str) -> str:
    """Return the text with its control characters spelled out, since a terminal acts on them. Line breaks stay."""
    text = _COLOURS.sub("", text).replace("\r\n", "\n").replace("\t", " ")
    return "".join(each if each.isprintable() or each == "\n" else ascii(each)[1:-1] for each in text)


def one_line(text: str) -> str:
    return " ".join(printable(text).split())


def brief(text: str, length: int = 300) -> str:
    """Return one line with both ends of the text: a program gives its reason first, and a traceback last."""
    line = one_line(text)
    return line if len(line) <= length else f"{line[: length * 2 // 3]} ... {line[-length // 3 :]}"


def cause_of(error: str) -> str:
    """Return an error's text without the fractions and paths in it, which change from point to point."""
    return " ".join(word for word in error.split() if not _FRACTION_OR_PATH.search(word)) or error


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def eps_text(eps: Eps) -> str:
    if isinstance(eps, Mapping):
        return " ".join(f"{one_line(name)}={eps_text(value)}" for name, value in eps.items())
    return "exact" if eps is None else f"{eps:.4g}" if checks.is_number(eps) else one_line(str(eps))


def estimates_text(left_to_gain: float | None, precision_error: float | None) -> str:
    named = {"left to gain": left_to_gain, "final precision's error": precision_error}
    return ", ".join(f"{name} about {value:.2g}" for name, value in named.items() if value is not None)


def value_text(value: float | str, digits: int = 6) -> str:
    return one_line(value) if isinstance(value, str) else f"{value:.{digits}g}"


def rounded(value: float, error: float | None) -> str:
    """Write a number down to the second digit of its error, with at most ten digits. Without an error it gets six."""
    text = value_text(value)
    if error and math.isfinite(error) and math.isfinite(value):
        text = f"{round(value, 1 - math.floor(math.log10(error))) + 0.0:.10g}"
    return repr(float(value)) if float(text) == value else text


def plus_minus(error: float | None) -> str:
    return f" +/- {error:#.2g}".rstrip(".") if error is not None and math.isfinite(error) else ""


def array_text(outputs: Outputs, name: str) -> str:
    """Return an array's size and range as text, without loading the array."""
    size, (least, greatest) = sizes_of(outputs)[name], extremes_of(outputs, name)
    span = "" if not size else ", with NaN" if math.isnan(least) else f" from {least:.6g} to {greatest:.6g}"
    return f"{counted(size, 'number')}{span}"


def duration_text(seconds: float) -> str:
    if seconds < 0.9995:
        return f"{max(seconds, 0) * 1000:.3g} ms"
    if seconds < 59.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    return f"{days}d {hours:02}h" if days else f"{hours}h {minutes:02}m" if hours else f"{minutes}m {rest:02}s"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table whose columns are flush right."""
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(" " * (w - cell_len(cell)) + cell for cell, w in zip(row, widths, strict=True)) for row in rows]


def case_table(
    cases: Sequence[str], columns: Mapping[str, Sequence[Any]], vital: Collection[str] = ()
) -> Iterator[str]:
    """Yield the lines of a table of the first cases, and of any others that are `vital`. None is a gap."""
    shown = [at for at, name in enumerate(cases) if at < MOST_SHOWN or name in vital]
    texts = [["case", *(one_line(cases[at]) for at in shown)]]
    for name, values in columns.items():
        texts.append([one_line(name), *("" if values[at] is None else value_text(values[at]) for at in shown)])
    widths = [max(map(len, column)) for column in texts]
    for name, *cells in zip(*texts, strict=True):
        yield "   ".join([f"  {name:{widths[0]}}", *map(str.rjust, cells, widths[1:])]).rstrip()
    if len(shown) < len(cases):
        yield f"  and {counted(len(cases) - len(shown), 'more case')}"


def outputs_by_case(
    cases: Sequence[str], outputs: Outputs, vital: Collection[str] = (), errors: Mapping[str, Any] = {}
) -> Iterator[str]:
    """Yield the lines of a table of each case's outputs that are single numbers, with any standard errors."""
    numbers = {
        name: rounded(value, errors.get(name)).removesuffix(".0") + plus_minus(errors.get(name))
        for name, value in numbers_of(outputs).items()
    }
    names = dict.fromkeys(
        name.removeprefix(f"{case}.") for case in cases[:1] for name in numbers if name.startswith(f"{case}.")
    )
    if names:
        yield from case_table(cases, {name: [numbers.get(f"{case}.{name}") for case in cases] for name in names}, vital)


def of_the_point(cases: Collection[str], outputs: Outputs) -> list[str]:
    """Return the names of the outputs that are no single case's."""
    known = set(cases)
    return [name for name in outputs if not any(name[:at] in known for at, each in enumerate(name) if each == ".")]
