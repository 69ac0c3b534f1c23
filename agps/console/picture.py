"""This module draws a run, a calibration, a front and a sweep. It needs matplotlib, from the `plot` extra."""

import base64
import contextlib
import io
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import util
from itertools import combinations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from agps.console.fit_text import title
from agps.console.influence import Columns, columns_of, influence
from agps.console.report import MOST_OPTIMA
from agps.console.view import breaches
from agps.console.wording import MOST_SHOWN, brief, eps_text, one_line
from agps.errors import ProblemError
from agps.events import Evaluation, Fit, Iteration, OptimumMark, RunEnded, RunStarted
from agps.problem.goals.fit import FittedCurve

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

    Panel = Figure | SubFigure

PANEL = 5.0, 5.0  # inches
BAND = 1.96  # standard errors
MOST_MARKS = 2000  # beyond that they are drawn as pixels, so that an SVG or PDF stays small
BORDER = 0.12  # round the front, as a share of its range; samples further out would dwarf it
SWEEP_PANEL = 2.6, 2.0  # inches
MOST_PANELS = 12  # in a row or a column
LABEL = 30  # characters


def save_picture(
    run: RunStarted,
    history: Sequence[Evaluation],
    leader: Iteration | RunEnded | None,
    path: Path,
    fit: Fit | None = None,
) -> None:
    check_picture(path)
    if leader is None:
        raise ProblemError("no iteration has finished, so there is nothing to plot")
    with drawn(path, (8, 6)) as figure:
        if leader.front:
            draw_front(figure, run, history, leader)
        else:
            _draw_convergence(figure, run, history, leader, fit)


def check_picture(path: Path) -> None:
    """Raise ProblemError for what can be known to go wrong before anything is drawn."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError as error:
        raise ProblemError("--plot needs matplotlib; install agps with its extra: pip install '.[plot]'") from error
    if path.suffix and path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ProblemError(f"cannot write the picture {path}: its kind is not supported; use .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise ProblemError(f"cannot write the picture {path}: its folder does not exist")


def embedded(draw: Callable[..., object], *arguments: Any) -> str:
    """Return what a function draws, as SVG in base 64. It is empty without matplotlib, or if nothing was drawn."""
    if not util.find_spec("matplotlib"):
        return ""
    with _literal_figure((8, 4.5)) as figure, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|constrained_layout")  # the browser sets the text, in its own fonts
        draw(figure, *arguments)
        figure.savefig(svg := io.BytesIO(), format="svg")
    return base64.b64encode(svg.getvalue()).decode() if figure.axes else ""


@contextlib.contextmanager
def _literal_figure(inches: tuple[float, float], fonts: str = "none") -> Iterator["Figure"]:
    """Make a figure that shows all text literally, and never reads it as a formula."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False, "svg.fonttype": fonts}):
        yield Figure(inches, layout="constrained")


@contextlib.contextmanager
def drawn(path: Path, inches: tuple[float, float]) -> Iterator["Figure"]:
    """Make a figure that is saved when the block ends."""
    check_picture(path)
    with _literal_figure(inches, fonts="path") as figure:
        yield figure
        try:
            figure.savefig(path)
        except (OSError, ValueError) as error:
            raise ProblemError(f"cannot write the picture {path}: {error}") from error


def _draw_convergence(
    figure: "Figure", run: RunStarted, history: Sequence[Evaluation], leader: Iteration | RunEnded, fit: Fit | None
) -> None:
    """Draw the course of a run, beside a fit's curves and the optima of several starts."""
    panel = draw_curves(figure, fit.curves) if fit and fit.curves else figure
    if isinstance(leader, RunEnded) and len(leader.optima) > 1:
        figure.set_size_inches(figure.get_figwidth() * (1.5 if panel is figure else 1), figure.get_figheight())
        above, panel = panel.subfigures(*((1, 2) if panel is figure else (2, 1)), squeeze=False).flat
        draw_optima(above, run, leader.optima)
    draw_course(panel, run, history, leader)


def draw_course(panel: "Panel", run: RunStarted, history: Sequence[Evaluation], leader: Iteration | RunEnded) -> None:
    """Draw each cost against the simulation time spent until then, and below that its distance from the best."""
    levels: dict[str, list[tuple[float, float]]] = {}
    infeasible: list[tuple[float, float]] = []
    seconds, best = 0.0, leader.cost
    for each in history:
        seconds += each.duration
        if each.cost is not None:
            is_beyond = not run.confidence and breaches(run, each.outputs)  # a random run's limits hold for its means
            group = infeasible if is_beyond else levels.setdefault(eps_text(each.eps), [])
            group.append((seconds, each.cost))
    costs, gaps = panel.subplots(2, sharex=True)
    is_dense = len(history) > MOST_MARKS
    groups = [(f"eps {eps}", ".", points) for eps, points in levels.items()]
    groups += [("infeasible", "kx", infeasible)] if infeasible else []
    for label, style, points in groups:
        times = [time for time, _ in points]
        costs.plot(times, [cost for _, cost in points], style, label=label, rasterized=is_dense)
        gaps.plot(times, [abs(cost - best) or float("nan") for _, cost in points], style, rasterized=is_dense)
    costs.set_ylabel(one_line(run.objective))
    gaps.set(xlabel="simulation time (s)", ylabel="distance from the best")
    if any(cost != best for *_, points in groups for _, cost in points):
        gaps.set_yscale("log")
        gaps.yaxis.set_major_formatter("{x:.0e}")
        gaps.minorticks_off()
    if groups and panel.figure is panel:
        panel.legend(loc="outside right upper")
    elif groups:
        costs.legend(fontsize="small")


def draw_optima(panel: "Panel", run: RunStarted, optima: Sequence[OptimumMark]) -> None:
    """Draw a line for each of the best optima, through each variable's place between its bounds."""
    axes, places = panel.subplots(), np.array([run.lower, run.upper, *(each.x for each in optima[:MOST_OPTIMA])])
    with np.errstate(all="ignore"):  # a fixed variable has no place, and leaves a gap
        places = np.where(run.log or False, np.log(places), places)
        ends = np.where(np.isfinite(places[:2]), places[:2], [places[2:].min(axis=0), places[2:].max(axis=0)])
        shares = (places[2:] - ends[0]) / (ends[1] - ends[0])
    for at, (each, share) in enumerate(zip(optima, shares, strict=False)):
        label = f"{each.cost:.6g} at eps {eps_text(each.eps)}" + ", infeasible" * bool(each.violation)
        axes.plot(share, "o-", label=label, linewidth=1 if at else 3, zorder=MOST_OPTIMA - at)
    axes.set(ylim=(-0.05, 1.05), ylabel="from the lower to the upper bound")
    if len(run.names) <= MOST_PANELS:
        axes.set_xticks(range(len(run.names)), [brief(name, LABEL) for name in run.names], rotation=30)
    panel.legend(loc="outside upper center", ncols=2, title=f"{one_line(run.objective)} at each optimum")


def draw_curves(figure: "Figure", curves: Sequence[FittedCurve], spare: int = 1) -> "SubFigure":
    """Draw a panel for each curve, or for those that fit worst. Return the next panel, if one is to be spare."""
    if len(curves) > MOST_SHOWN:
        curves = sorted(curves, key=lambda curve: -np.mean((curve.simulated - curve.measured) ** 2))[:MOST_SHOWN]
    count = len(curves) + spare
    columns = 3 if count == 3 else math.ceil(math.sqrt(count))
    rows = math.ceil(count / columns)
    figure.set_size_inches(PANEL[0] * columns, PANEL[1] * rows)
    panels: list[SubFigure] = list(figure.subfigures(rows, columns, squeeze=False).flat)
    for panel, curve in zip(panels, curves, strict=False):
        _draw(panel, curve)
    return panels[count - 1]


def _draw(panel: "SubFigure", curve: FittedCurve) -> None:
    values, residuals = panel.subplots(2, sharex=True, height_ratios=(2, 1))
    order, is_dense = np.argsort(curve.places), len(curve.places) > MOST_MARKS
    marks = {"markersize": 1 if is_dense else 3.5, "rasterized": is_dense}
    values.plot(curve.places, curve.measured, "o", label="measured", **marks)
    # Rows need not lie on a curve, so no line joins them.
    style = "-" if curve.along and np.ptp(curve.places) else "x"
    values.plot(curve.places[order], curve.simulated[order], style, label="simulated", rasterized=is_dense)
    if style == "-" and len(curve.errors) and np.isfinite(curve.errors).all():
        places, middle, half = curve.places[order], curve.simulated[order], BAND * curve.errors[order]
        shade: dict[str, Any] = {"color": "C1", "alpha": 0.3, "linewidth": 0, "rasterized": is_dense}
        values.fill_between(places, middle - half, middle + half, label="95% band", **shade)
        residuals.fill_between(places, -half, half, **shade)
    values.set_ylabel(title(curve))
    values.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    residuals.axhline(0, color="C1")
    residuals.plot(curve.places, curve.simulated - curve.measured, "o", **marks)
    residuals.set(xlabel=one_line(curve.along or "row"), ylabel="simulated - measured")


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


def save_sweep_picture(run: RunStarted, history: Iterable[Evaluation], path: Path) -> None:
    columns = columns_of(run, history)
    if not columns.variables:
        raise ProblemError("fewer than two points of the sweep have finished, so there is nothing to plot")
    with drawn(path, SWEEP_PANEL) as figure:
        draw_sweep(figure, run, columns)


def label_choices(axes: "Axes", choices: Sequence[object], places: Iterable[float]) -> None:
    """Put the text of each choice that occurs on the horizontal axis."""
    used = sorted({int(each) for each in places})
    axes.set_xticks(used, [brief(str(choices[each]), LABEL) for each in used], rotation=30)


def draw_sweep(figure: "Figure", run: RunStarted, columns: Columns) -> None:
    """Draw the outputs that vary against the variables that matter most, with a line at each limit."""
    shares, feasible = influence(run, columns), columns.feasible
    judged = columns.fine if columns.coarse else columns
    limits = {name: bounds for name in columns.outputs if (bounds := limits_on(run, name))}
    varying = [name for name, values in columns.outputs.items() if len(np.unique(values)) > 1] or [*columns.outputs]
    names = sorted(varying, key=lambda name: name not in limits)[:MOST_PANELS]
    weights = {at: max(each.get(run.names[at], 0) for each in shares.values()) for at in columns.variables}
    shown = sorted(sorted(weights, key=lambda at: -weights[at])[:MOST_PANELS])
    marks = {"markersize": 4 if len(feasible) <= MOST_MARKS else 1, "rasterized": len(feasible) > MOST_MARKS}
    figure.set_size_inches(1 + SWEEP_PANEL[0] * len(shown), 0.6 + SWEEP_PANEL[1] * len(names))
    panels = figure.subplots(len(names), len(shown), sharex="col", sharey="row", squeeze=False)
    for name, row in zip(names, panels, strict=True):
        row[0].set_ylabel(brief(name, LABEL))
        for at, panel in zip(shown, row, strict=True):
            if columns.coarse:
                label = f"at eps {brief(columns.coarse, LABEL)}, not corrected"
                panel.plot(
                    columns.variables[at], columns.outputs[name], ".", color="lightsteelblue", label=label, **marks
                )
            if judged and at in judged.variables and name in judged.outputs:
                places, values, meets = judged.variables[at], judged.outputs[name], judged.feasible
                panel.plot(places[~meets], values[~meets], "x", color="grey", label="beyond a limit", **marks)
                panel.plot(places[meets], values[meets], "o", color="C0", label="within the limits", **marks)
            for bound in limits.get(name, ()):
                panel.axhline(bound, color="C3", linewidth=1)
            if shares[name]:
                panel.set_title(f"explains {shares[name][run.names[at]]:.0%}", fontsize="small", loc="right")
    for at, panel in zip(shown, panels[-1], strict=True):
        panel.set_xlabel(brief(run.names[at], LABEL))
        if run.log and run.log[at]:
            panel.set_xscale("log")
            panel.xaxis.set_major_formatter("{x:g}")
            panel.minorticks_off()
        elif run.choices and run.choices[at]:
            label_choices(panel, run.choices[at], columns.variables[at])
        elif run.whole and run.whole[at]:
            panel.locator_params("x", integer=True)
    if columns.coarse or not feasible.all():
        figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=len(shown))
    if len(shown) < len(weights) or len(names) < len(varying):
        figure.suptitle(f"{len(shown)} of {len(weights)} variables, and {len(names)} of {len(varying)} outputs")


def limits_on(run: RunStarted, column: str) -> list[float]:
    """Return the limits on a column, which holds an output, or else the `min` or the `max` of an array."""
    sides = ((output, *side) for output, *bounds in run.limits for side in zip(("min", "max"), bounds, strict=True))
    return [bound for output, end, bound in sides if math.isfinite(bound) and column in (output, f"{end}({output})")]
