"""This module chooses what to simulate next. It ranks candidates by the expected fall of the gap over the price.

The simulations that are running count as if they had ended. For a Gaussian process that needs no values, since what
a sample teaches about the gradient depends only on where it is.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Literal, NamedTuple

import numpy as np

from agps.problem.exact import Floats
from agps.search import constants as c
from agps.search.model.assessment import Assessment
from agps.search.model.fidelity import price
from agps.search.model.gap import GapEstimate
from agps.search.model.stopping import AccuracyChecks, least_sure_places, rise_of_a_test
from agps.search.state import Level

Kind = Literal["step", "probe", "test", "poll"]


class Candidate(NamedTuple):
    kind: Kind
    place: Floats
    level: Level
    rate: float = math.inf  # the expected fall of the gap, over the price


class Acquisition:
    def __init__(self, checks: AccuracyChecks) -> None:
        self.step_failed = False
        self.random = np.random.default_rng(0)
        self.checks = checks

    def ranked(self, now: Assessment, pending: Sequence[Candidate], free: int) -> Iterator[Candidate]:
        """Yield the candidates that are worth their price, the best first, for so many free workers."""
        if now.near:
            return self._last_checks(now, pending)
        return self._steps_and_probes(now, list(pending), free)

    def has_a_last_step(self, now: Assessment) -> bool:
        """Tell whether a step is worth trying near the target, since along a flat valley small gains go on."""
        return now.gap.expected > max(now.target / c.LEAST_GAIN, now.noise) and not self.step_failed

    def _last_checks(self, now: Assessment, pending: Sequence[Candidate]) -> Iterator[Candidate]:
        if self.has_a_last_step(now):
            yield from islice(_steps(now.gap, pending, now.target / c.LEAST_GAIN), 1)
        # Once the first tests have failed, the model has more to learn.
        wanted = self.checks.needs_a_test(now) * (len(now.gap.step) + 1 if self.checks.rounds else c.TESTS)
        if (wanted := wanted - sum(each.kind == "test" for each in pending)) > 0:
            level = now.model.state.level
            running = np.array([each.place for each in pending if each.level is level])
            for place in islice(least_sure_places(now.gap, rise_of_a_test(now), running, self.random), wanted):
                yield Candidate("test", place, level)

    def _steps_and_probes(self, now: Assessment, pending: list[Candidate], free: int) -> Iterator[Candidate]:
        """Yield steps and probes. The step leads, unless the last one has failed or a probe is worth more."""
        gap, steps = now.gap, _resolvable_steps(now, pending)
        step, failed, self.step_failed = next(steps, None), self.step_failed, False
        is_unsure = gap.length < 0.9 and 2 * gap.expected < gap.uncertainty < math.inf
        if step and not failed and not is_unsure:
            yield step
            pending.append(step)
            step = None
        probes: Iterator[Candidate] = iter(())
        enough = max(now.negligible, now.accuracy / c.LEAST_GAIN) / now.correction.factor
        poll_is_due = now.at_floor and not (now.ahead or now.accuracy or (step and not failed))
        at_stake = max(gap.expected, gap.beyond, enough)
        gradient_is_sure = gap.uncertainty < c.LEAST_UNCERTAINTY * at_stake and not (step or failed)
        if pending or not (poll_is_due or gradient_is_sure):
            probes = _probes(gap, pending, free, self.random, enough)
        probe = next(probes, None)
        if step and not failed and (probe is None or step.rate >= probe.rate):
            yield step
            step = None
        if probe:
            yield probe
        if step and (probe or not now.at_floor or gap.expected > c.UNSETTLED * max(now.negligible, gap.misfit)):
            yield step
        if probe or not step:
            yield from chain(steps, probes)


def _resolvable_steps(now: Assessment, pending: Sequence[Candidate]) -> Iterator[Candidate]:
    gap = now.gap
    if now.outside and gap.decrease > 0 and all(each.kind != "step" for each in pending):
        yield Candidate("step", gap.step, now.model.state.level, gap.decrease)
    elif gap.length * now.model.around.radius > now.least_radius / 10:
        yield from _steps(gap, list(pending), max(c.LEAST_STEP_GAIN * now.noise, now.least_gain / 2))


def _steps(gap: GapEstimate, pending: Sequence[Candidate], least_gain: float) -> Iterator[Candidate]:
    """Yield the model's minimum within one radius, then further off. Each must promise more than all before it."""
    model, level = gap.model, gap.model.state.level
    promised = gap.decrease - gap.expected
    if places := [each.place for each in pending if each.level is level and each.kind == "step"]:
        promised = max(promised, model.decreases(np.array(places)).max())
    if len(places) >= len(c.STEP_REACHES) and 2 * len(places) > len(pending):
        return  # or steps that differ only by the gradient's uncertainty would take every worker from the probes
    for reach in c.STEP_REACHES:
        u = gap.step if reach == 1 else model.step(reach)
        if (gain := model.decrease(u) - promised) > least_gain:
            promised += gain
            yield Candidate("step", u, level, gain / price(model.state, level.error))
        elif not places:
            return
        if np.linalg.norm(u) < 0.9 * reach:
            return


def _probes(
    gap: GapEstimate, pending: Sequence[Candidate], count: int, random: np.random.Generator, enough: float
) -> Iterator[Candidate]:
    """Yield probes, at this or a coarser precision, until the gradient's uncertainty is under `enough`.

    One with the variance v, and the covariance k with the gradient, lowers the uncertainty by kᵀ H⁻¹ k / 2v.
    """
    model, around, state = gap.model, gap.model.around, gap.model.state
    if len(unsampled := model.surrogate.unsampled_directions):
        for way in [] if pending else unsampled:
            yield Candidate("probe", around.open_side(way / np.linalg.norm(way)), state.level)
        return
    if not gap.free.size:
        return
    # Where the radius holds the step back, so it does the gain from a better gradient.
    held_back = np.linalg.norm(gap.binding.gradient / gap.deviation @ gap.free) / max(gap.length, 0.5)
    whiten = gap.free / np.sqrt(gap.curvatures + held_back)
    options = [each for each in pending if each.level in model.levels]
    running = len(options)
    options += _probe_options(gap, whiten, count + 2 if pending or count > 1 else 0, random)

    places = np.array([each.place for each in options])
    levels = np.array([model.levels.index(each.level) for each in options])
    errors, prices = np.array([(model.relative_error(e.error), price(state, e.error)) for e in model.levels])[levels].T
    chances, joint = around.chance_of_success(places), model.surrogate.posterior(gap.step, places, levels)
    noises, uncertainty = model.surrogate.nugget * errors**2, np.sum(whiten * (gap.covariance @ whiten))
    for turn in range(running + count):
        gains = np.sum((whiten.T @ joint.with_gradient) ** 2, axis=0) / np.maximum(
            joint.variances + noises, joint.rounding
        )
        gains = np.where(gains > 1.01 * uncertainty, 0, gains)  # it is rounding, next to a known sample
        chosen = turn
        if turn >= running:
            useful = gains * chances > c.LEAST_PROBE_GAIN / len(gap.step) * uncertainty
            rates = np.where(useful, gains * chances / prices, 0)
            chosen = int(rates.argmax())
            if not rates[chosen] > 0 or (turn and gap.deviation * uncertainty / 2 < enough):
                return
            yield options[chosen]._replace(rate=gap.deviation * rates[chosen] / 2)
        if gains[chosen]:
            joint.condition_on(chosen, noises[chosen])
            uncertainty -= gains[chosen]
        chances[chosen] = 0


def _probe_options(gap: GapEstimate, whiten: Floats, spare: int, random: np.random.Generator) -> list[Candidate]:
    """Return probes both ways along the directions in which the gradient is least sure, and `spare` random ones."""
    around = gap.model.around
    ways = (whiten @ np.linalg.eigh(whiten.T @ gap.covariance @ whiten)[1]).T[::-1][: c.PROBE_DIRECTIONS]
    ways = np.vstack([ways, random.normal(size=(spare, whiten.shape[1])) @ gap.free.T])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True)
    base = gap.step if spare or gap.length < 0.5 else around.origin  # beside a running step, they are steps too
    places = [around.project(base + sign * size * way) for way in ways for size in c.PROBE_LENGTHS for sign in (1, -1)]
    return [Candidate("probe", u, level) for level in gap.model.probe_levels for u in places]
