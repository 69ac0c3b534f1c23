"""A calibration's part of the picture: each curve measured against simulated, above its residuals."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from agps.console.case_text import MOST_SHOWN
from agps.console.fit_text import title
from agps.console.wording import one_line
from agps.problem.goals.fit import FittedCurve

if TYPE_CHECKING:
    from matplotlib.figure import Figure, SubFigure

PANEL = 5.0, 5.0  # inches
BAND = 1.96  # standard errors
MOST_MARKS = 2000  # beyond that they are drawn as pixels, so that an SVG or PDF stays small


def draw_curves(figure: "Figure", curves: Sequence[FittedCurve]) -> "SubFigure":
    """Returns a last panel, which is left empty."""
    if len(curves) > MOST_SHOWN:
        curves = sorted(curves, key=lambda curve: -np.mean((curve.simulated - curve.measured) ** 2))[:MOST_SHOWN]
    columns = 3 if len(curves) == 2 else math.ceil(math.sqrt(len(curves) + 1))
    rows = math.ceil((len(curves) + 1) / columns)
    figure.set_size_inches(PANEL[0] * columns, PANEL[1] * rows)
    panels: list[SubFigure] = list(figure.subfigures(rows, columns, squeeze=False).flat)
    for panel, curve in zip(panels, curves, strict=False):
        _draw(panel, curve)
    return panels[len(curves)]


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
