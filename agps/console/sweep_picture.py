"""The picture of a sweep: each output against each variable that it varies."""

from collections.abc import Iterable
from pathlib import Path

from agps.console.influence import columns_of, influence
from agps.console.picture import drawn
from agps.console.wording import brief
from agps.errors import ProblemError
from agps.events import Evaluation, RunStarted

PANEL = 2.6, 2.0  # inches
MOST_PANELS = 12  # in a row or a column
MOST_MARKS = 2000  # beyond that they are drawn as pixels, so that an SVG or PDF stays small
LABEL = 30  # characters


def save_sweep_picture(run: RunStarted, history: Iterable[Evaluation], path: Path) -> None:
    """Of many variables it takes those that matter most, and of many outputs the first."""
    columns = columns_of(run, history)
    if not columns.variables:
        raise ProblemError("fewer than two points of the sweep have finished, so there is nothing to plot")
    shares, names, feasible = influence(run, columns), list(columns.outputs)[:MOST_PANELS], columns.feasible
    weights = {at: max(each.get(run.names[at], 0) for each in shares.values()) for at in columns.variables}
    shown = sorted(sorted(weights, key=lambda at: -weights[at])[:MOST_PANELS])
    marks = {"markersize": 4 if len(feasible) <= MOST_MARKS else 1, "rasterized": len(feasible) > MOST_MARKS}
    with drawn(path, (1 + PANEL[0] * len(shown), 0.6 + PANEL[1] * len(names))) as figure:
        panels = figure.subplots(len(names), len(shown), sharex="col", sharey="row", squeeze=False)
        for name, row in zip(names, panels, strict=True):
            row[0].set_ylabel(brief(name, LABEL))
            for at, panel in zip(shown, row, strict=True):
                places, values = columns.variables[at], columns.outputs[name]
                panel.plot(places[~feasible], values[~feasible], "x", color="grey", label="beyond a limit", **marks)
                panel.plot(places[feasible], values[feasible], "o", **marks)
                if shares[name]:
                    panel.set_title(f"explains {shares[name][run.names[at]]:.0%}", fontsize="small", loc="right")
        for at, panel in zip(shown, panels[-1], strict=True):
            panel.set_xlabel(brief(run.names[at], LABEL))
            if run.log and run.log[at]:
                panel.set_xscale("log")
                panel.xaxis.set_major_formatter("{x:g}")
                panel.minorticks_off()
            elif run.choices and run.choices[at]:
                used = sorted({int(each) for each in columns.variables[at]})
                panel.set_xticks(used, [brief(str(run.choices[at][each]), LABEL) for each in used], rotation=30)
            elif run.whole and run.whole[at]:
                panel.locator_params("x", integer=True)
        if not feasible.all():
            figure.legend(handles=panels[0, 0].lines[:1], loc="outside upper right")
        if len(shown) < len(weights) or len(names) < len(shares):
            figure.suptitle(f"{len(shown)} of {len(weights)} variables, and {len(names)} of {len(shares)} outputs")
