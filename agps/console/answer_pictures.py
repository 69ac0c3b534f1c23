"""This module draws an answer for its report: its surroundings, its cases, and its scatter."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from agps.console.picture import LABEL, MOST_PANELS, label_choices, limits_on
from agps.console.view import breaches
from agps.console.wording import MOST_SHOWN, brief, eps_text
from agps.events import Evaluation, Iteration, RunEnded, RunStarted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

NEAREST_SHARE, MOST_NEAREST = 0.6, 300  # of a run's points
IN_A_ROW = 3  # panels


def _panels(figure: "Figure", count: int, height: float) -> list["Axes"]:
    columns = min(count, IN_A_ROW + (count > 2 * IN_A_ROW))
    rows = math.ceil(count / columns)
    figure.set_size_inches(2.4 + 2.3 * max(columns, 1.5), 0.5 + height * rows)
    panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
    for spare in panels[count:]:
        spare.remove()
    return panels[:count]


def draw_surroundings(
    figure: "Figure", run: RunStarted, finished: Sequence[Evaluation], leader: Iteration | RunEnded
) -> None:
    """Draw the cost of the points nearest to the answer, against each of the first variables that differ among them."""
    costs: dict[tuple[tuple[float, ...], str], list[float]] = {}
    for each in finished:
        label = "infeasible" if breaches(run, each.outputs) and not run.confidence else f"eps {eps_text(each.eps)}"
        costs.setdefault((each.x, label), []).append(each.cost or 0.0)
    if len(costs) < 3:
        return
    places, labels = np.array([x for x, _ in costs]), np.array([label for _, label in costs])
    distances = np.linalg.norm((places - leader.x) / np.where(spans := np.ptp(places, axis=0), spans, 1), axis=1)
    near = np.sort(np.argsort(distances)[: min(math.ceil(NEAREST_SHARE * len(costs)), MOST_NEAREST)])
    means = np.array([np.mean(each) for each in costs.values()])
    varied = np.flatnonzero(np.ptp(places[near], axis=0))[:MOST_PANELS]
    if not len(varied):
        return
    for number, (at, panel) in enumerate(zip(varied, _panels(figure, len(varied), 2.3), strict=True)):
        for label in dict.fromkeys(labels[near].tolist()):
            own = near[labels[near] == label]
            style = {"marker": "x", "color": "grey"} if label == "infeasible" else {"marker": "."}
            panel.plot(places[own, at], means[own], linestyle="", label=label, **style)  # type: ignore[arg-type]
        panel.plot(leader.x[at], leader.cost, "r*", markersize=11)
        panel.set_xlabel(brief(run.names[at], LABEL))
        panel.locator_params("x", nbins=3)
        if run.choices and run.choices[at]:
            label_choices(panel, run.choices[at], places[near, at])
        if not number:
            figure.supylabel(brief(run.objective, LABEL), fontsize="medium")
            figure.legend(loc="outside right upper")


def draw_cases(figure: "Figure", run: RunStarted, columns: Mapping[str, Sequence[float]]) -> None:
    """Draw a bar for each case and output, with a line at each limit."""
    panels = _panels(figure, len(columns), 0.9 + 0.22 * min(len(run.cases), MOST_SHOWN))
    for panel, (name, values) in zip(panels, columns.items(), strict=True):
        panel.barh(range(len(values)), np.where(np.isfinite(values), values, 0))
        panel.set(xlabel=brief(name, LABEL), ylim=(len(values) - 0.4, -0.6))
        if len(values) <= MOST_SHOWN:
            panel.set_yticks(range(len(values)), [brief(case, LABEL) for case in run.cases])
        for bound in limits_on(run, name):
            panel.axvline(bound, color="C3")


def draw_interval(
    figure: "Figure", run: RunStarted, costs: Sequence[float], mean: float, interval: tuple[float, float]
) -> None:
    """Draw the single runs at the answer of a random simulator, and the interval of their mean."""
    figure.set_figheight(3)
    axes = figure.subplots()
    axes.hist(costs, bins=min(math.isqrt(len(costs)) + 1, 40), color="lightgrey", label="single runs")
    axes.axvspan(*interval, color="C1", alpha=0.5, label=f"{100 * (run.confidence or 0):g}% interval of the mean")
    axes.axvline(mean, color="C1")
    axes.set(xlabel=brief(run.objective, LABEL), ylabel="runs")
    figure.legend(loc="outside right upper")
