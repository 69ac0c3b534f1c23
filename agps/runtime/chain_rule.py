"""This module works out the gradients of the goal's terms from those of a simulator's outputs.

The outputs are moved a short way as their gradients say, and the goal is worked out from them again. So whatever
lies between the two is differentiated: expressions, functions, cases, curves and losses.
"""

import contextlib

import numpy as np

from agps.errors import EvaluationError
from agps.outputs import Outputs, from_entries
from agps.problem.exact import Floats
from agps.problem.goals.kinks import listed
from agps.runtime.formulation import Formulation
from agps.search.constants import SHORT
from agps.search.gradient.terms import Linearization
from agps.search.protocol import Trial

Rates = dict[str | None, dict[str, tuple[Floats, Floats]]]
"""Rates hold each output's value and its gradient in the search's coordinates, by case key and output name."""


class ChainRule:
    def __init__(self, problem: Formulation) -> None:
        self._problem, self._goal = problem, problem.goal
        self._is_direct = not (problem.cases or problem.goal.fit or problem.derived.behind(problem.goal.outputs))

    def linearize(self, trial: Trial, outputs: Outputs) -> Linearization:
        goal, gradients, slopes = self._goal, self._problem.gradients, self._problem.space.slopes(trial.x)
        if self._is_direct:
            named = [(goal.objective, goal.sign, 0.0), *goal.limits]
            terms = [sign * (np.atleast_1d(outputs[name]) - bound) for name, sign, bound in named]
            jacobian = np.vstack([sign * gradients.of(name, outputs) for name, sign, _ in named]) @ slopes
            return Linearization(np.concatenate(terms), jacobian, tuple(map(len, terms)))
        terms, rates = self._terms(trial, outputs), self._rates(outputs, slopes)
        values = np.concatenate(terms)
        jacobian = np.zeros((len(values), slopes.shape[1]))
        for axis in self._problem.space.lattice.continuous:
            sides = {0.0: values}
            for length in (SHORT, -SHORT):
                with contextlib.suppress(EvaluationError):  # a formula may have no value beyond a bound
                    moved = self._moved(trial, rates, slopes, np.eye(1, slopes.shape[1], axis)[0] * length)
                    sides |= {length: side} if len(side := np.concatenate(self._terms(*moved))) == len(values) else {}
            jacobian[:, axis] = (sides[max(sides)] - sides[min(sides)]) / (max(sides) - min(sides) or 1)
        return Linearization(values, jacobian, tuple(map(len, terms)))

    def moved(self, trial: Trial, outputs: Outputs, move: Floats) -> Outputs:
        """Extrapolate the outputs by a move. Those without a gradient are left out, and what they feed is NaN."""
        slopes = self._problem.space.slopes(trial.x)
        with contextlib.suppress(EvaluationError):
            return self._moved(trial, self._rates(outputs, slopes), slopes, move)[1]
        return outputs

    def _terms(self, trial: Trial, outputs: Outputs) -> list[Floats]:
        """Return the smooth pieces of the cost, or a fit's residuals, and those of each limit's excess."""
        goal = self._goal
        tops = [goal.cost(outputs), *(limit.excess(outputs) for limit in goal.limits)]
        gaps = goal.gaps(outputs, self._problem.inputs_at(trial)) or [[np.zeros(1)]] * len(tops)
        terms = [top + listed(each) for top, each in zip(tops, gaps, strict=True)]
        return [goal.fit.softened(outputs), *terms[1:]] if goal.fit else terms

    def _rates(self, outputs: Outputs, slopes: Floats) -> Rates:
        problem, rates = self._problem, Rates()
        prefixes: dict[str | None, str] = {key: f"{case.name}." for key, case in problem.cases.by_key.items()}
        names = {*problem.gradients.names, *problem.places}
        for key, prefix in (prefixes or {None: ""}).items():
            rates[key] = {}
            for name in (name for name in names if prefix + name in outputs):
                with contextlib.suppress(EvaluationError):  # only those that the goal needs have been checked
                    rates[key][name] = outputs[prefix + name], problem.gradients.of(name, outputs, prefix) @ slopes
        return rates

    def _moved(self, trial: Trial, rates: Rates, slopes: Floats, move: Floats) -> tuple[Trial, Outputs]:
        def shifted(value: Floats, rate: Floats) -> Floats | float:
            return value + rate @ move if np.ndim(value) else float(value + rate[0] @ move)

        problem, trial = self._problem, trial._replace(x=tuple((trial.x + slopes @ move).tolist()))
        by_case = {
            key: from_entries({name: shifted(*each) for name, each in own.items()}) for key, own in rates.items()
        }
        return trial, problem.view(trial, problem.joined(trial, by_case) if problem.cases else by_case[None])
