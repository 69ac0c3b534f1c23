"""This module plots the history of the cost as lines of text."""

import math
from bisect import bisect_right
from collections.abc import Sequence

from rich.text import Text

from agps.console.view import Mark

INFEASIBLE_KEY = "x infeasible"
LABEL_WIDTH = len(INFEASIBLE_KEY)
BRAILLE_DOTS = ((0x01, 0x02, 0x04, 0x40), (0x08, 0x10, 0x20, 0x80))
DECADES = 6


def cost_plot(curve: Sequence[Mark], width: int, height: int, ascii_only: bool) -> list[Text]:
    """Plot the cost against the evaluations, on a log scale of the distance from the best, so that late gains show."""
    columns, rows = width - LABEL_WIDTH - 1, height - 1
    low, high = min(mark.cost for mark in curve), max(mark.cost for mark in curve)
    rising = curve[-1].cost > curve[0].cost
    span = high / 2 - low / 2 or 1.0  # halved against overflow
    counts = [mark.evaluations for mark in curve]
    marks = [curve[max(bisect_right(counts, counts[-1] * (i + 1) / (2 * columns)) - 1, 0)] for i in range(2 * columns)]

    def dot_row(cost: float) -> int:
        gap = abs(cost / 2 - (high if rising else low) / 2) / span
        share = math.log10(1 + gap * (10**DECADES - 1)) / DECADES
        return round((share if rising else 1 - share) * (4 * rows - 1))

    cells = [[0] * columns for _ in range(rows)]
    previous = dot_row(curve[0].cost)
    for position, mark in enumerate(marks):
        now = dot_row(mark.cost)
        for dot in range(min(previous, now), max(previous, now) + 1):
            cells[dot // 4][position // 2] |= BRAILLE_DOTS[position % 2][dot % 4]
        previous = now

    changes = {i // 2: mark.eps for i, mark in enumerate(marks) if i and mark.eps != marks[i - 1].eps}
    lines = []
    for row, dots_in_row in enumerate(cells):
        label = f"{high:.5g}" if row == 0 else f"{low:.5g}" if row == rows - 1 else ""
        line = Text.assemble((f"{label:>{LABEL_WIDTH}}{'|' if ascii_only else '│'}", "dim"))
        for column, dots in enumerate(dots_in_row):
            if dots and marks[2 * column].infeasible:
                line.append("x", "yellow")
            elif dots:
                line.append("*" if ascii_only else chr(0x2800 + dots), "cyan")
            else:
                line.append((":" if ascii_only else "┊") if column in changes else " ", "dim")
        lines.append(line)
    if any(mark.infeasible for mark in marks[::2]):
        lines[len(lines) // 2] = Text.assemble((INFEASIBLE_KEY, "yellow"), lines[len(lines) // 2][LABEL_WIDTH:])
    return [*lines, _eps_axis({0: marks[0].eps, **changes}, columns)]


def _eps_axis(changes: dict[int, str], columns: int) -> Text:
    axis = ""
    for column, eps in changes.items():
        if column >= len(axis) and column + len(eps) <= columns:
            axis = f"{axis:<{column}}{eps} "
    return Text(f"{'eps':>{LABEL_WIDTH}} {axis}", "dim")
