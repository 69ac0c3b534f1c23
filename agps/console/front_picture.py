"""The picture of a front: each pair of objectives, with the other samples behind it."""

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from agps.console.view import breaches
from agps.console.wording import eps_text, one_line
from agps.events import Evaluation, Iteration, RunEnded, RunStarted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BORDER = 0.12  # round the front, as a share of its range; samples further out would dwarf it


def draw_front(figure: "Figure", run: RunStarted, history: Sequence[Evaluation], leader: Iteration | RunEnded) -> None:
    names, front = [name for name, _ in run.objectives], np.array([mark.objectives for mark in leader.front])
    groups: dict[str, list[list[float]]] = {}
    for each in history:
        if each.cost is not None:
            label = "infeasible" if breaches(run, each.outputs) else f"eps {eps_text(each.eps)}"
            groups.setdefault(label, []).append([each.outputs[name] for name in names])
    balanced = front[[mark.x == leader.x for mark in leader.front]]
    side, low, ranges = len(names) - 1, front.min(axis=0), np.ptp(front, axis=0)
    figure.set_size_inches(4.5 + 3 * side, 2.2 + 2.4 * side)
    for across, up in combinations(range(len(names)), 2):
        axes, pair = figure.add_subplot(side, side, (up - 1) * side + across + 1), [across, up]
        for label, values in groups.items():
            style = "kx" if label == "infeasible" else "."
            axes.plot(*np.array(values)[:, pair].T, style, alpha=0.35, markersize=4, label=label)
        axes.plot(*front[:, pair].T, "ko", markerfacecolor="none", markersize=8, label="front")
        axes.plot(*balanced[:, pair].T, "r*", markersize=11, label="balanced")
        axes.set(xlabel=one_line(names[across]), ylabel=one_line(names[up]))
        for limit, index in zip(("xlim", "ylim"), pair, strict=True):
            if ranges[index]:
                ends = low[index] - BORDER * ranges[index], low[index] + (1 + BORDER) * ranges[index]
                axes.set(**{limit: ends})
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
