"""What `check` shows of a calibration: the data as they were read, and how the start's simulation meets them."""

import copy
from collections.abc import Iterator

import numpy as np

from agps.console.case_text import MOST_SHOWN
from agps.console.fit_text import misfit_text, span_text
from agps.console.wording import counted, one_line
from agps.curve import Curve
from agps.outputs import Outputs
from agps.problem.goals.least_squares import LeastSquares, Series

END_ROWS = 3
SMALL_SHARE = 0.02  # of the simulated range: measurements in less of it are likely to be in another unit
SETTLED = 0.1  # of one measurement's variance, which a step of a third of a standard error adds to the sum


def data_read(fit: LeastSquares | None) -> Iterator[str]:
    for curve in fit.data if fit else ():
        series = curve.series()
        yield ""
        yield one_line(f"Fit of {curve.output} to {counted(len(series.measured), 'row')} of {curve.source}:")
        yield from _excerpt(curve)
        if parts := [f"{len(each.measured)} of {each.case}" for each in curve.by_case]:
            yield f"    {one_line(', '.join(parts[:MOST_SHOWN]))}{', ...' * (len(parts) > MOST_SHOWN)}"
        if chosen := str(curve.dialect):
            yield f"    read with {one_line(chosen)}"
        if series.sigma is not None and not isinstance(curve.sigma, str):
            yield f"    sigma {span_text(series.sigma)}" if series.sigma.ndim else f"    sigma = {series.sigma:g}"


def meeting(fit: LeastSquares | None, outputs: Outputs) -> Iterator[str]:
    for series in fit.series[:MOST_SHOWN] if fit and outputs else ():
        simulated = series.simulated(outputs)
        yield one_line(f"fit {series.output}:")
        yield from (f"    {one_line(line)}" for line in _coverage(series, outputs))
        yield f"    measured {span_text(series.measured)}; simulated there {span_text(simulated)}"
        yield f"    {misfit_text(series.along, series.where, simulated - series.measured)}"


def suggest_accuracy(fit: LeastSquares) -> tuple[str, str]:
    """The reason, and the setting. The start's cost says nothing of the best one, which is far smaller."""
    reason = "This accuracy leaves each estimate within about a third of its standard error from the best fit."
    if fit.knows_sigma:
        return reason, f"accuracy = {SETTLED:g}"
    percent = min(100 * SETTLED / sum(len(series.measured) for series in fit.series), 1)
    return reason, f'accuracy = "{float(f"{percent:.1g}"):g}%"'


def without_notes(fit: LeastSquares) -> LeastSquares:
    """For runs that are not to repeat what `check` has said."""
    quiet = copy.copy(fit)
    quiet.notes = []
    return quiet


def _excerpt(curve: Curve) -> Iterator[str]:
    series = curve.series()
    columns = {curve.along: series.places, curve.output: series.measured}
    columns |= {curve.sigma: series.sigma} if isinstance(curve.sigma, str) else {}
    texts = []
    for name, values in columns.items():
        if name is not None and values is not None:
            is_long = len(values) > 2 * END_ROWS + 1
            shown = [f"{each:.12g}" for each in ([*values[:END_ROWS], *values[-END_ROWS:]] if is_long else values)]
            shown[END_ROWS:END_ROWS] = ["..."] * is_long
            head = name if curve.headers[name] == name else f"{name} = {curve.headers[name]!r}"
            texts.append([one_line(head), *shown])
    widths = [max(map(len, column)) for column in texts]
    for row in zip(*texts, strict=True):
        yield "    " + "   ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True))


def _coverage(series: Series, outputs: Outputs) -> Iterator[str]:
    if series.along is None or series.places is None:
        yield "compared row by row"
        return
    along, places = np.atleast_1d(outputs[series.along]), series.places
    among = int(np.sum((along >= places.min()) & (along <= places.max())))
    yield f"{series.along} is measured {span_text(places)}, and simulated {span_text(along)}"
    yield f"{counted(among, 'simulated point')} among {counted(len(places), 'measurement')}, joined by straight lines"
    if 0 < np.ptp(places) < SMALL_SHARE * np.ptp(along):
        yield f"The data span only {np.ptp(places) / np.ptp(along):.2%} of that. Are both in the same unit?"
