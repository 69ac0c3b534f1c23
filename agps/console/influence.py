"""This module finds which variables matter in a sweep: the share of each output's variance that each explains alone."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.console.view import breaches
from agps.console.wording import eps_text, one_line
from agps.events import Evaluation, RunStarted
from agps.outputs import extremes_of, numbers_of, sizes_of
from agps.problem.exact import Floats

MOST_ROWS = 20_000  # that are fitted
MOST_KNOTS = 16  # of one variable's curve
POINTS_PER_KNOT = 3
MOST_INFLATION = 5.0  # of a variable's variance by the others; the usual mark of collinearity
SLIGHT = 0.01  # a smaller share is not worth a figure


class Columns(NamedTuple):
    """Columns hold the values of a sweep's finished points, with each point once."""

    variables: dict[int, Floats]  # those that vary, by their index
    outputs: dict[str, Floats]  # an array stands as its least and its greatest element
    feasible: NDArray[np.bool_]
    coarse: str  # their precision, if it is too coarse to judge the limits by
    fine: "Columns | None" = None  # the runs at the final precision, of a tolerance study


def columns_of(run: RunStarted, history: Iterable[Evaluation]) -> Columns:
    """Return the columns of the points at the commonest precision. A tolerance study also has some at the final one."""
    finished = [each for each in history if each.outputs]
    usual = Counter(eps_text(each.eps) for each in finished).most_common(1)
    rows = list({each.x: each for each in finished if eps_text(each.eps) == usual[0][0]}.values())
    is_coarse = bool(rows) and rows[0].eps != run.final_eps
    fine = [each for each in finished if each.eps == run.final_eps] if is_coarse else []
    outputs: dict[str, Floats] = {}
    for at, each in enumerate(rows):
        numbers = numbers_of(each.outputs)
        for name in sizes_of(each.outputs):
            numbers[f"min({name})"], numbers[f"max({name})"] = extremes_of(each.outputs, name)
        for name, value in numbers.items():
            if name not in outputs:
                outputs[name] = np.full(len(rows), np.nan)
            outputs[name][at] = value
    places = np.array([each.x for each in rows]).T
    variables = {index: values for index, values in enumerate(places) if np.ptp(values)}
    feasible = np.array([is_coarse or not breaches(run, each.outputs) for each in rows], bool)
    return Columns(
        variables,
        outputs,
        feasible,
        eps_text(rows[0].eps) if is_coarse else "",
        columns_of(run, fine) if fine else None,
    )


def influence(run: RunStarted, columns: Columns) -> dict[str, dict[str, float]]:
    """Return the shares of variance by output and variable.

    An output that is constant, or has too few points, has no shares.
    """
    found = {}
    for name, values in columns.outputs.items():
        rows = np.isfinite(values).nonzero()[0]
        rows = np.random.default_rng(0).choice(rows, MOST_ROWS, replace=False) if len(rows) > MOST_ROWS else rows
        places = [each[rows] for each in columns.variables.values()]
        unordered = [bool(run.choices and run.choices[index]) for index in columns.variables]
        # Knots at even ranks suit a log scale, and knots at even values a straight line.
        ranks = [np.unique(each, return_inverse=True)[1].astype(np.float64) for each in places]
        shares = max(
            (_shares(each, unordered, values[rows]) for each in (ranks, places)), key=lambda s: round(sum(s), 2)
        )
        found[name] = {run.names[index]: share for index, share in zip(columns.variables, shares, strict=False)}
    return found


def summary(run: RunStarted, history: Iterable[Evaluation]) -> str:
    return "\n".join(_lines(run, columns_of(run, history)))


def _lines(run: RunStarted, columns: Columns) -> Iterator[str]:
    shares = influence(run, columns)
    if any(shares.values()):
        place = f" at eps {columns.coarse}" * bool(columns.coarse)
        yield f"Each output's range{place}, and the share of its variance that each variable explains by itself:"
    for name, values in columns.outputs.items():
        values = values[np.isfinite(values)]
        if not len(values) or not np.ptp(values):
            if not (len(values) and name.startswith(("min(", "max("))):  # such as the ends of a time axis
                yield f"  {one_line(name)} is {f'always {values[0]:.6g}' if len(values) else 'never a number'}"
            continue
        ranked = sorted(shares[name].items(), key=lambda item: -item[1])
        parts = [f"{one_line(variable)} {share:.0%}" for variable, share in ranked if share >= SLIGHT]
        if ranked and (rest := 1 - sum(shares[name].values())) >= SLIGHT:
            parts.append(f"variables together, or noise {rest:.0%}")
        yield f"  {one_line(name)}, {values.min():.6g} to {values.max():.6g}: {', '.join(parts) or 'too few points'}"
    if any(shares.values()) and (tied := _tied(columns)):
        listed = ", ".join(one_line(run.names[index]) for index in tied)
        yield f"{listed} are tied to each other, as by a constraint, so their effects cannot be told apart"
    told = [each for each in shares.values() if each]
    if told and (idle := [name for name in told[0] if all(each[name] < SLIGHT for each in told)]):
        yield f"Under {SLIGHT:.0%} of every output: {', '.join(map(one_line, idle))}"
    if run.limits and len(columns.feasible) and not columns.coarse:
        yield f"{columns.feasible.sum():,} of {len(columns.feasible):,} points meet the limits on outputs"


def _tied(columns: Columns) -> list[int]:
    """Return the variables of which the others explain most, so that a share could as well be theirs."""
    places = np.array(list(columns.variables.values()))[:, :MOST_ROWS]
    if len(places) < 2 or places.shape[1] < POINTS_PER_KNOT * len(places) or not np.ptp(places, axis=1).all():
        return []
    inflations = np.linalg.inv(np.corrcoef(places) + 1e-9 * np.eye(len(places))).diagonal()
    return [index for index, each in zip(columns.variables, inflations, strict=True) if each > MOST_INFLATION]


def _shares(places: Sequence[Floats], unordered: Sequence[bool], values: Floats) -> list[float]:
    """Return each variable's share of the variance, from a least-squares fit of a sum of one curve for each.

    What chance would explain is taken off.
    """
    if not len(places) or len(values) < 2 or not np.ptp(values):
        return []
    values = values / np.abs(values).max()
    values = (values - values.mean()) / values.std()
    is_grid = math.prod(len(np.unique(each)) for each in places) == len(values)  # then chance has no part
    affordable = MOST_KNOTS if is_grid else max(len(values) // (POINTS_PER_KNOT * len(places)), 3)
    for knots in (min(affordable, MOST_KNOTS), 2):
        bases = [_basis(each, len(values) if free else knots) for each, free in zip(places, unordered, strict=True)]
        sizes = np.array([basis.shape[1] - 1 for basis in bases])
        if sizes.sum() < len(values) - (len(places) > 1):
            break
    else:
        return []
    weights, _, rank, _ = np.linalg.lstsq(np.hstack(bases), values, rcond=1e-9)
    curves = [basis @ part for basis, part in zip(bases, np.split(weights, np.cumsum(sizes + 1)[:-1]), strict=True)]
    rest, own = np.mean((values - np.sum(curves, axis=0)) ** 2), np.var(curves, axis=1)
    if not is_grid:
        rest = min(rest * (len(values) - 1) / max(len(values) - 1 - rank, 1), 1.0)
        own = np.maximum(own - rest * sizes / len(values), 0)
    return [float(each) for each in own * (1 - rest) / (own.sum() or 1)]


def _basis(values: Floats, knots: int) -> Floats:
    """Return the basis of a broken line with evenly spaced knots. Each column has a mean of zero."""
    knots, shares = min(knots, len(np.unique(values))), (values - values.min()) / (np.ptp(values) or 1)
    hats = np.maximum(1 - np.abs(shares[:, None] * (knots - 1) - np.arange(knots)), 0)
    return np.asarray(hats - hats.mean(axis=0))
