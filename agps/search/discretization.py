"""This module estimates the error of each precision from the points that were simulated at two of them."""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter

import numpy as np

from agps.outputs import Outputs, numbers_of
from agps.problem.exact import Floats
from agps.problem.precision import Precision, Setting
from agps.problem.reading import checks
from agps.search import constants as c
from agps.search.state import Pair, State

NONE = 1e-300  # stands for no error, which has no logarithm


class PrecisionErrors:
    """PrecisionErrors maps a precision's nominal error to its real one in the cost's units, by a fitted power law."""

    def __init__(self, state: State, weights: Floats, terms: Callable[[Outputs], Floats] | None = None) -> None:
        """Fit the law. `weights` put the terms, by default the cost and each limited output, in the cost's units."""
        levels = sorted((each for each in state.levels.values() if each.paired_outputs), key=lambda each: each.error)
        self.measured = bool(levels)
        if not levels:
            return
        terms = terms or state.merit.terms
        sizes = np.log([max(_usual_change(each.paired_outputs, weights, terms), NONE) for each in levels])
        self._nominal = np.log([level.error for level in levels])
        apart = self._nominal[:, None] - self._nominal
        expected = (sizes + apart * np.where(apart > 0, 0.5, 1.5)).max(axis=1)
        sizes = np.maximum(sizes, math.log(c.LEAST_ERROR_SHARE) + expected)
        spread = self._nominal - self._nominal.mean()
        prior = c.ERROR_POWER_SCATTER**-2  # the logarithm of an error scatters by about one from point to point
        self._power = max((spread @ sizes + prior) / (spread @ spread + prior), c.LEAST_ERROR_POWER)
        line = sizes.mean() + self._power * spread
        self._sizes = np.maximum.accumulate((line + sizes) / 2)

    def __call__(self, nominal: float) -> float:
        """Return a precision's error, which until one is measured is in units of the first precision's."""
        if not self.measured:
            return nominal
        place = math.log(nominal)
        beyond = min(self._power, 1) * min(place - self._nominal[0], 0) + max(place - self._nominal[-1], 0)
        return math.exp(min(max(np.interp(place, self._nominal, self._sizes) + beyond, -700), 700))


def final_error(state: State, term: Callable[[Outputs], float] | None = None) -> float | None:
    """Estimate the error of the cost, or of another term, at the final precision.

    It is None until that precision has been compared with a coarser one.
    """
    pairs = (pair for level in state.levels.values() for pair in level.paired_outputs)
    if not any(pair.finer_setting == state.schedule.final for pair in pairs):
        return None

    def terms(outputs: Outputs) -> Floats:
        return np.array([(term or state.merit.goal.cost)(outputs)])

    fitted = PrecisionErrors(state, np.ones(1), terms)(state.schedule.final_mesh_size**2)
    error = max(fitted, _extrapolated_error(state, terms))
    return error if error > NONE else 0.0


def final_errors(state: State) -> dict[str, float]:
    """Estimate the final precision's error for each output that is a number, and each limited array's worst element."""
    compared = [each for level in state.levels.values() for pair in level.paired_outputs for each in pair[:2]]
    finite = [{name for name, value in numbers_of(each).items() if math.isfinite(value)} for each in compared]
    terms: list[tuple[str, Callable[[Outputs], float]]]
    terms = [(name, itemgetter(name)) for each in compared[:1] for name in each if all(name in e for e in finite)]
    errors = {name: error for name, term in terms if (error := final_error(state, term)) is not None}
    for limit in state.merit.goal.limits:
        if (error := final_error(state, limit.worst)) is not None:
            errors[limit.output] = max(error, _erratic_error(state, limit.worst), errors.get(limit.output, 0.0))
    return errors


def _erratic_error(state: State, term: Callable[[Outputs], float]) -> float:
    """Return a cautious error for a solver's tolerance, from the last change and half of the stated `error_order`.

    Adaptive steps make that error erratic, and often ten times what its trend foretells. A limit is broken by the error
    at one point, and not by the trend.
    """
    schedule, rule = state.schedule, state.schedule.given
    for level in sorted(state.levels.values(), key=lambda level: level.error) if isinstance(rule, Precision) else ():
        if pairs := [each for each in level.paired_outputs if each.finer_setting == schedule.final]:
            change = _usual_change(pairs, np.ones(1), lambda outputs: np.array([term(outputs)]))
            return float(change * (rule.final / level.setting.value) ** (rule.error_order / 2))
    return 0.0


def _extrapolated_error(state: State, terms: Callable[[Outputs], Floats]) -> float:
    """Return Richardson's estimate of the error C hᵖ, which is far above the last change if the precisions lie close.

    The order p is that which the last two changes show, but at least 1. With a single change it is 2.
    """
    levels = sorted(state.levels.values(), key=lambda level: level.error)
    settings = [state.schedule.final]
    changes: list[float] = []
    for level in levels:
        if len(changes) < 2 and (pairs := [e for e in level.paired_outputs if e.finer_setting == settings[-1]]):
            settings.append(level.setting)
            changes.append(_usual_change(pairs, np.ones(1), terms))
    if not changes or not all(changes):
        return 0.0
    orders = np.linspace(1, 4, 13) if len(changes) > 1 else np.array([2.0])
    steps = np.diff(np.exp(np.minimum(np.outer(orders, _log_widths(settings)), 300)))  # of hᵖ, with the final h as 1
    misfits = np.ptp(np.log(changes) - np.log(steps), axis=1)
    return float(changes[0] / steps[misfits.argmin(), 0])


def _log_widths(settings: Sequence[Setting]) -> Floats:
    """Return the logarithms of the widths h, from the finest on.

    A setting that is a number is h or 1 / h; else h is taken to double each time.
    """
    values = [each.value for each in settings]
    if all(checks.is_number(value) and value > 0 for value in values):
        widths = np.abs(np.log(np.array(values, float) / values[0]))
        if np.all(np.diff(widths) > 1e-9):
            return np.asarray(widths)
    return np.arange(len(settings), dtype=np.float64) * math.log(2)


def _usual_change(pairs: Sequence[Pair], weights: Floats, terms: Callable[[Outputs], Floats]) -> float:
    """Return the root mean square of the weighted change between two precisions, over the latest pairs."""
    changes = [weights * (terms(each.coarse) - terms(each.fine)) for each in pairs[-c.ERROR_PAIRS :]]
    return _length(np.ravel(changes)) / math.sqrt(len(changes))


def _length(vector: Floats) -> float:
    """Return a vector's length without overflow. `hypot` is slow for long vectors, so those are scaled instead."""
    if len(vector) < 1000 or not (size := np.abs(vector).max()):
        return float(np.hypot.reduce(vector, initial=0.0))
    return float(size * np.linalg.norm(vector / size))
