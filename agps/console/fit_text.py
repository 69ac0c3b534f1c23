"""This module writes a calibration's estimates and curves as plain text."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from agps.console.wording import MOST_SHOWN, counted, one_line, plus_minus
from agps.problem.exact import Floats
from agps.problem.goals.fit import Fit, FittedCurve

STRONG = 0.95  # a correlation that is worth a word
MOST_PAIRS, MOST_DRAWN = 5, 4
COLUMNS, CURVE_ROWS, RESIDUAL_ROWS, MARGIN = 64, 12, 5, 11


def error_text(fit: Fit | None, name: str) -> str:
    """Return the text on a variable's standard error that follows its value. It is empty for, say, a fixed one."""
    if fit is None:
        return ""
    if name in fit.undetermined:
        return " (undetermined: the data do not fix it)"
    if name in fit.on_bounds:
        return " (on a bound, so it has no standard error)"
    return plus_minus(fit.standard_errors.get(name))


def fit_lines(fit: Fit | None, names: Sequence[str]) -> Iterator[str]:
    """Yield the lines on a fit's strong correlations and its residuals. `names` are those of all the variables."""
    if fit is None:
        return
    if any(map(math.isfinite, fit.standard_errors.values())):
        yield "+/- is one standard error"
    pairs = [(fit.correlation[i, j], names[i], names[j]) for i, j in combinations(range(len(fit.correlation)), 2)]
    strong = sorted((pair for pair in pairs if abs(pair[0]) >= STRONG), key=lambda pair: -abs(pair[0]))
    if strong:
        listed = ", ".join(f"{one} and {other} ({value:+.3f})" for value, one, other in strong[:MOST_PAIRS])
        more = f", and {counted(len(strong) - MOST_PAIRS, 'more pair')}" * (len(strong) > MOST_PAIRS)
        yield one_line(f"strongly correlated: {listed}{more}")
    differences = [curve.simulated - curve.measured for curve in fit.curves]
    for curve, difference in zip(fit.curves[:MOST_SHOWN], differences, strict=False):
        count = counted(len(difference), "measurement")
        yield f"{title(curve)}, {count}: {misfit_text(curve.along, curve.places, difference)}"
    if len(fit.curves) > MOST_SHOWN:
        yield f"and {counted(len(fit.curves) - MOST_SHOWN, 'more curve')}"
    if differences and not np.array_equal(np.concatenate(differences), fit.residuals):
        yield f"residuals over sigma: rms {fit.rms:.3g}; about 1 means that the model fits within sigma"


def title(curve: FittedCurve) -> str:
    return one_line(curve.output or "the output")


def span_text(values: Floats) -> str:
    return f"from {values.min():.6g} to {values.max():.6g}" if np.ptp(values) else f"at {values[0]:.6g}"


def misfit_text(along: str | None, places: Floats, difference: Floats) -> str:
    if len(difference) == 1:
        return f"simulated - measured = {difference[0]:.3g}"
    worst = int(np.argmax(np.abs(difference)))
    place = f"at {one_line(along)} = {places[worst]:.6g}" if along else f"in row {places[worst]:.0f}"
    rms = math.hypot(*difference.tolist()) / math.sqrt(len(difference))
    return f"simulated - measured has rms {rms:.3g}, and is at worst {difference[worst]:+.3g}, {place}"


def drawings(fit: Fit | None) -> Iterator[list[str]]:
    """Yield the lines of a drawing for each curve. They are ASCII, since a report is often saved or mailed."""
    curves = [curve for curve in fit.curves if np.ptp(curve.places)] if fit else []
    for curve in curves[:MOST_DRAWN]:
        places, difference = curve.places, curve.simulated - curve.measured
        order, even = np.argsort(places), np.linspace(places.min(), places.max(), 4 * COLUMNS)
        line = np.interp(even, places[order], curve.simulated[order])
        layers = [(".", even, line), ("o", places, curve.measured)]
        both, reach = np.concatenate([curve.measured, curve.simulated]), np.abs(difference).max()
        ends = f"{places.min():.5g}", f"{places.max():.5g}"
        axis = one_line(curve.along or "row")[:30].center(COLUMNS - len(ends[0]) - len(ends[1]))
        yield [
            f"{title(curve)}: o measured, . simulated",
            *_panel(layers, both.min(), both.max(), CURVE_ROWS),
            "simulated - measured",
            *_panel([("-", even, 0 * even), ("o", places, difference)], -reach, reach, RESIDUAL_ROWS),
            f"{'':{MARGIN + 1}}{ends[0]}{axis}{ends[1]}",
        ]
    if len(curves) > MOST_DRAWN:
        yield [
            f"--plot also draws the other {counted(len(curves) - MOST_DRAWN, 'curve')}"
            if len(curves) <= MOST_SHOWN
            else f"--plot draws the {MOST_SHOWN} curves that fit worst"
        ]


def _panel(layers: Sequence[tuple[str, Floats, Floats]], low: float, high: float, rows: int) -> Iterator[str]:
    """Yield the rows of a plot. Each layer is a mark with its places and values, and covers those before it."""
    cells = np.full((rows, COLUMNS), " ")
    for mark, places, values in layers:
        across = (places - places.min()) / np.ptp(places)
        down = (high - values) / (high - low) if high > low else np.full(len(values), 0.5)
        cells[np.rint(down * (rows - 1)).astype(int), np.rint(across * (COLUMNS - 1)).astype(int)] = mark
    labels = {0: f"{high:.4g}", rows - 1: f"{low + 0.0:.4g}"}
    for row, marks in enumerate(cells):
        yield f"{labels.get(row, ''):>{MARGIN}}|{''.join(marks)}".rstrip()
