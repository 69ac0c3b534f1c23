"""This module writes the front of a run with several objectives as lines of text."""

from collections.abc import Sequence
from itertools import zip_longest

from rich.text import Text

from agps.console.wording import aligned, counted, one_line, value_text
from agps.events import FrontMark, Iteration, RunEnded, RunStarted

MARGIN = 10  # for the numbers on the upright axis
NARROWEST = 30  # of one plot


def front_line(run: RunStarted, leader: Iteration | RunEnded) -> str:
    """Return a line that says how many points the front has, and how far each objective ranges."""
    columns = zip(*(mark.objectives for mark in leader.front), strict=True)
    spans = (
        f"{one_line(name)} {min(values):.4g} to {max(values):.4g}"
        for (name, _), values in zip(run.objectives, columns, strict=True)
    )
    return f"front of {counted(len(leader.front), 'point')}: {', '.join(spans)}"


def front_table(run: RunStarted, leader: Iteration | RunEnded) -> list[str]:
    """Return a row for each point, with its objectives and then its variables."""
    rows = [["", *(one_line(name) for name, _ in run.objectives), *map(one_line, run.names)]]
    for x, objectives in leader.front:
        rows.append(["*" * (x == leader.x), *map(value_text, [*objectives, *run.named(x).values()])])
    return [*aligned(rows), "* is the balanced point"]


def front_plots(run: RunStarted, leader: Iteration | RunEnded, width: int, height: int, ascii_only: bool) -> list[Text]:
    """Plot each further objective against the first, side by side, for as many as fit."""
    count = min(len(run.objectives) - 1, max(width // NARROWEST, 1))
    plots = [_plot(run, leader, 1 + each, width // count - 1, height, ascii_only) for each in range(count)]
    return [Text(" ").join(parts) for parts in zip_longest(*plots, fillvalue=Text())]


def _plot(run: RunStarted, leader: Iteration | RunEnded, up: int, width: int, height: int, plain: bool) -> list[Text]:
    columns, rows, (axis, dot, balanced) = width - MARGIN - 1, height - 2, "|o*" if plain else "│●◆"
    across, upright = ([mark.objectives[index] for mark in leader.front] for index in (0, up))
    cells: list[list[FrontMark | None]] = [[None] * columns for _ in range(rows)]
    for mark, column, row in zip(leader.front, _cells(across, columns), _cells(upright, rows), strict=True):
        if cells[-1 - row][column] is None or mark.x == leader.x:
            cells[-1 - row][column] = mark
    labels = {0: f"{max(upright):.4g}", rows - 1: f"{min(upright):.4g}"}
    lines = [Text(f"{'':{MARGIN}}{one_line(run.objectives[up][0])}", "dim")]
    for row, marks in enumerate(cells):
        dots = (" " if not mark else (balanced, "yellow") if mark.x == leader.x else (dot, "cyan") for mark in marks)
        lines.append(Text.assemble((f"{labels.get(row, ''):>{MARGIN}}{axis}", "dim"), *dots))
    low, high = f"{min(across):.4g}", f"{max(across):.4g}"
    room = max(columns - len(low) - len(high) - 2, 0)
    lines.append(Text(f"{'':{MARGIN + 1}}{low} {one_line(run.objectives[0][0])[:room]:^{room}} {high}", "dim"))
    for line in lines:
        line.truncate(width, overflow="crop", pad=True)
    return lines


def _cells(values: Sequence[float], count: int) -> list[int]:
    low, span = min(values) / 2, max(values) / 2 - min(values) / 2  # halved against overflow
    return [round((value / 2 - low) / span * (count - 1)) if span else count // 2 for value in values]
