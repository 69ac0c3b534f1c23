"""What `check` shows of one simulation, so that a wrong deck or a misread number is seen before a long run."""

import contextlib
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from agps.cli.advice import Probe
from agps.cli.decks import read_deck
from agps.cli.fits import meeting
from agps.cli.problem_file import ProblemFile
from agps.console.case_text import case_table, of_the_point, outputs_by_case
from agps.console.wording import array_text, counted, one_line, printable
from agps.errors import ProblemError
from agps.outputs import numbers_of, sizes_of
from agps.runtime.planning.plan import Plan

MOST_LINES = 30
MOST_COLUMNS = 200
END_LINES = 3


def cases_read(plan: Plan) -> Iterator[str]:
    if not (cases := plan.cases):
        return
    shared = f", in {counted(len(cases.by_key), 'simulation')} for each point" * (len(cases.by_key) < len(cases))
    yield from ("", f"{counted(len(cases), 'case')}{shared}:")
    yield from case_table(list(cases.by_name), {name: [case[name] for case in cases] for name in cases.settings})
    if unread := [name for name in cases.settings if name not in cases.read]:
        yield one_line(f"The simulator does not read {', '.join(unread)}, so only the goal can use that.")


def shown(probe: Probe, problem: ProblemFile, full: bool) -> Iterator[str]:
    """Nothing, if there is only the cost, which the table has."""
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
    """Both ends, and of a template the lines in which something was filled in."""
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
