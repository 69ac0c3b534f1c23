"""This module shows a simulation and a calibration's data for `check`, so that a wrong deck or number is seen."""

import contextlib
import copy
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import numpy as np

from agps.cli.advice import Probe
from agps.cli.decks import read_deck
from agps.cli.problem_file import ProblemFile
from agps.console.fit_text import misfit_text, span_text
from agps.console.wording import (
    MOST_SHOWN,
    array_text,
    case_table,
    counted,
    of_the_point,
    one_line,
    outputs_by_case,
    printable,
)
from agps.curve import Curve
from agps.errors import ProblemError
from agps.outputs import Outputs, numbers_of, sizes_of
from agps.problem.goals.least_squares import LeastSquares, Series
from agps.runtime.plan import Plan

MOST_LINES = 30
MOST_COLUMNS = 200
END_LINES = 3
END_ROWS = 3
SMALL_SHARE = 0.02  # of the simulated range: measurements in less of it are likely to be in another unit
SETTLED = 0.1  # of one measurement's variance, which a step of a third of a standard error adds to the sum


def cases_read(plan: Plan) -> Iterator[str]:
    if not (cases := plan.cases):
        return
    shared = f", in {counted(len(cases.by_key), 'simulation')} for each point" * (len(cases.by_key) < len(cases))
    yield from ("", f"{counted(len(cases), 'case')}{shared}:")
    yield from case_table(list(cases.by_name), {name: [case[name] for case in cases] for name in cases.settings})
    if unread := [name for name in cases.settings if name not in cases.read]:
        yield one_line(f"The simulator does not read {', '.join(unread)}, so only the goal can use that.")


def shown(probe: Probe, problem: ProblemFile, full: bool) -> Iterator[str]:
    """Yield the lines that show one simulation. A lone cost gives none, since the table of precisions has it."""
    for title, text in probe.sections:
        lines = text.rstrip("\n").split("\n")
        yield f"{one_line(title)}:"
        kept = lines if full else _shortened(lines, _unfilled_lines(title, problem))
        yield from (f"    {printable(line.expandtabs())}".rstrip() for line in kept)
    derived = problem.plan.derived.formulas
    numbers, sizes = numbers_of(probe.outputs), sizes_of(probe.outputs)
    names = list(problem.plan.cases.by_name)
    yield from outputs_by_case(names, probe.outputs)
    for name in dict.fromkeys([*of_the_point(names, probe.outputs), *probe.given]):
        if name in sizes:
            value = array_text(probe.outputs, name)
        elif name in derived or (len(probe.outputs) > 1 and not probe.sections):
            value = f"{numbers[name]:.12g}" if name in numbers else repr(probe.given[name])
        else:
            continue
        yield one_line(f"{'derived' if name in derived else 'output'} {name} = {value}")
    yield from meeting(problem.plan.goal.fit, probe.outputs)


def _unfilled_lines(title: str, problem: ProblemFile) -> set[str]:
    templates, name = problem.settings.get("templates"), Path(title.removeprefix("template "))
    for place, source in templates.items() if isinstance(templates, dict) else ():
        with contextlib.suppress(ProblemError, TypeError, ValueError):  # it is another template's
            deck = read_deck(Path(source) / name.relative_to(place))
            return set(deck.removeprefix("\ufeff").replace("\r\n", "\n").split("\n"))
    return set()


def _shortened(lines: Sequence[str], unfilled: Collection[str]) -> Iterator[str]:
    """Yield the lines to show: of a long text both ends, and those in which a placeholder was filled in."""
    places = range(len(lines))
    kept = set(places)
    if len(lines) > MOST_LINES:
        filled = [at for at in places if lines[at] not in unfilled] if unfilled else []
        ends = END_LINES if filled else MOST_LINES // 3
        reach = (-1, 0, 1) if 3 * len(filled) <= MOST_LINES else (0,)
        kept = {*places[:ends], *places[-ends:], *(at + by for at in filled[: 2 * MOST_LINES] for by in reach)}
    before = -1
    for at in sorted(at for at in kept if at in places):
        if at == before + 2:
            yield _cut(lines[at - 1])
        elif at > before + 2:
            yield f"... {counted(at - before - 1, 'line')} left out; --full shows them"
        yield _cut(lines[at])
        before = at


def _cut(line: str) -> str:
    half = MOST_COLUMNS // 2
    return line if len(line) <= MOST_COLUMNS else f"{line[:half]} ... {line[-half:]}"


def data_read(fit: LeastSquares | None) -> Iterator[str]:
    for curve in fit.data if fit else ():
        series = curve.series()
        yield ""
        yield one_line(f"Fit of {curve.output} to {counted(len(series.measured), 'row')} of {curve.source}:")
        yield from _excerpt(curve)
        if parts := [f"{len(each.measured)} of {each.case}" for each in curve.by_case]:
            yield f"    {one_line(', '.join(parts[:MOST_SHOWN]))}{', ...' * (len(parts) > MOST_SHOWN)}"
        if chosen := str(curve.dialect):
            yield f"    read with {one_line(chosen)}"
        if series.sigma is not None and not isinstance(curve.sigma, str):
            yield f"    sigma {span_text(series.sigma)}" if series.sigma.ndim else f"    sigma = {series.sigma:g}"


def meeting(fit: LeastSquares | None, outputs: Outputs) -> Iterator[str]:
    for series in fit.series[:MOST_SHOWN] if fit and outputs else ():
        simulated = series.simulated(outputs)
        yield one_line(f"fit {series.output}:")
        yield from (f"    {one_line(line)}" for line in _coverage(series, outputs))
        yield f"    measured {span_text(series.measured)}; simulated there {span_text(simulated)}"
        yield f"    {misfit_text(series.along, series.where, simulated - series.measured)}"


def suggest_accuracy(fit: LeastSquares) -> tuple[str, str]:
    """Return a reason and an `accuracy` for a fit. The start's cost is no guide, since the best is far smaller."""
    reason = "This accuracy leaves each estimate within about a third of its standard error from the best fit."
    if fit.knows_sigma:
        return reason, f"accuracy = {SETTLED:g}"
    percent = min(100 * SETTLED / sum(len(series.measured) for series in fit.series), 1)
    return reason, f'accuracy = "{float(f"{percent:.1g}"):g}%"'


def without_notes(fit: LeastSquares) -> LeastSquares:
    """Return the fit without its notes, for runs that are not to repeat what `check` has said."""
    quiet = copy.copy(fit)
    quiet.notes = []
    return quiet


def _excerpt(curve: Curve) -> Iterator[str]:
    series = curve.series()
    columns = {curve.along: series.places, curve.output: series.measured}
    columns |= {curve.sigma: series.sigma} if isinstance(curve.sigma, str) else {}
    texts = []
    for name, values in columns.items():
        if name is not None and values is not None:
            is_long = len(values) > 2 * END_ROWS + 1
            shown = [f"{each:.12g}" for each in ([*values[:END_ROWS], *values[-END_ROWS:]] if is_long else values)]
            shown[END_ROWS:END_ROWS] = ["..."] * is_long
            head = name if curve.headers[name] == name else f"{name} = {curve.headers[name]!r}"
            texts.append([one_line(head), *shown])
    widths = [max(map(len, column)) for column in texts]
    for row in zip(*texts, strict=True):
        yield "    " + "   ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))


def _coverage(series: Series, outputs: Outputs) -> Iterator[str]:
    if series.along is None or series.places is None:
        yield "compared row by row"
        return
    along, places = np.atleast_1d(outputs[series.along]), series.places
    among = int(np.sum((along >= places.min()) & (along <= places.max())))
    yield f"{series.along} is measured {span_text(places)}, and simulated {span_text(along)}"
    yield f"{counted(among, 'simulated point')} among {counted(len(places), 'measurement')}, joined by straight lines"
    if 0 < np.ptp(places) < SMALL_SHARE * np.ptp(along):
        yield f"The data span only {np.ptp(places) / np.ptp(along):.2%} of that. Are both in the same unit?"
