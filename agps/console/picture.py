"""The picture of a report. It needs matplotlib, which the `plot` extra installs."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from agps.console.fit_picture import draw_curves
from agps.console.front_picture import draw_front
from agps.console.view import breaches
from agps.console.wording import eps_text, one_line
from agps.errors import ProblemError
from agps.events import Evaluation, Fit, Iteration, RunEnded, RunStarted

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
            _draw_convergence(figure, run, history, leader.cost, fit)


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


@contextlib.contextmanager
def drawn(path: Path, inches: tuple[float, float]) -> Iterator["Figure"]:
    """A figure that takes all text literally, and is saved when the block ends."""
    check_picture(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.parse_math": False, "axes.formatter.use_mathtext": False}):
        yield (figure := Figure(inches, layout="constrained"))
        try:
            figure.savefig(path)
        except (OSError, ValueError) as error:
            raise ProblemError(f"cannot write the picture {path}: {error}") from error


def _draw_convergence(
    figure: "Figure", run: RunStarted, history: Sequence[Evaluation], best: float, fit: Fit | None
) -> None:
    """Each cost against the simulation time spent until then, and below that its distance from the best.

    A fit's curves stand before them.
    """
    levels: dict[str, list[tuple[float, float]]] = {}
    infeasible: list[tuple[float, float]] = []
    seconds = 0.0
    for each in history:
        seconds += each.duration
        if each.cost is not None:
            group = infeasible if breaches(run, each.outputs) else levels.setdefault(eps_text(each.eps), [])
            group.append((seconds, each.cost))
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
