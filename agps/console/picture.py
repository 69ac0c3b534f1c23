"""The convergence picture of a report. It needs matplotlib, which the `plot` extra installs."""

from collections.abc import Iterable
from pathlib import Path

from agps.console.fit_picture import draw_curves
from agps.console.view import breaches
from agps.console.wording import eps_text, one_line
from agps.errors import ProblemError
from agps.events import Evaluation, Fit, RunStarted


def save_picture(
    run: RunStarted, history: Iterable[Evaluation], best: float | None, path: Path, fit: Fit | None = None
) -> None:
    """Each cost against the simulation time spent until then, and below that its distance from the best.

    A fit's curves stand before them.
    """
    try:
        from matplotlib import rc_context
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ProblemError("--plot needs matplotlib; install agps with its extra: pip install '.[plot]'") from error

    levels: dict[str, list[tuple[float, float]]] = {}
    infeasible: list[tuple[float, float]] = []
    seconds = 0.0
    for each in history:
        seconds += each.duration
        if each.cost is not None:
            group = infeasible if breaches(run, each.outputs) else levels.setdefault(eps_text(each.eps), [])
            group.append((seconds, each.cost))
    if best is None:
        raise ProblemError("no iteration has finished, so there is nothing to plot")

    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):
        figure = Figure((8, 6), layout="constrained")
        panel = draw_curves(figure, fit.curves) if fit and fit.curves else figure
        costs, gaps = panel.subplots(2, sharex=True)
        groups = [(f"eps {eps}", ".", points) for eps, points in levels.items()]
        groups += [("infeasible", "kx", infeasible)] if infeasible else []
        for label, style, points in groups:
            times = [time for time, _ in points]
            costs.plot(times, [cost for _, cost in points], style, label=label)
            gaps.plot(times, [abs(cost - best) or float("nan") for _, cost in points], style)
        costs.set_ylabel(one_line(run.objective))
        gaps.set(xlabel="simulation time (s)", ylabel="distance from the best")
        if any(cost != best for *_, points in groups for _, cost in points):
            gaps.set_yscale("log")
            gaps.yaxis.set_major_formatter("{x:.0e}")
            gaps.minorticks_off()
        if panel is figure:
            figure.legend(loc="outside right upper")
        else:
            costs.legend(fontsize="small")
        try:
            figure.savefig(path)
        except (OSError, ValueError) as error:
            raise ProblemError(f"cannot write the picture {path}: {error}") from error
