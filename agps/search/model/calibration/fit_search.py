"""The global search of a calibration. Its model knows the curvature early, so it needs fewer checks and precisions.

At each precision it works until less is left to gain than that precision's error may hide. Then it goes on to the
coarsest that is good enough. Where that plan stalls at the final precision, the general search takes over.
"""

import contextlib
import math
from collections import deque

import numpy as np

from agps.search.model.calibration.fit_model import FitModel
from agps.search.model.calibration.sensitivity import SURE, Sensitivity, Slopes
from agps.search.model.ladder import Rung, divisions_to, price
from agps.search.model.local_model import CANNOT_FIT, LocalModel
from agps.search.model.progress.outlook import Outlook
from agps.search.model.progress.resolution import CEILING, SAFETY
from agps.search.model.progress.track_record import MOST_EXCESS
from agps.search.model.search import ModelSearch, Outcome
from agps.search.model.situation import WORTH, Situation
from agps.search.model.steps.neighbourhood import Neighbourhood
from agps.search.protocol import Steps
from agps.search.state import Advice, Level, State

MARGIN = 10.0  # the accuracy is met when it is this many times the estimate of what is left, if the noise allows
AFFORDABLE = 0.26  # the highest price of a precision between the first and the final
EARLY = 0.01  # the first precision's error is measured when this share of the gain so far is left
REACH, LEAST_REACH = 4.0, 0.03  # the radius after a short step: in its lengths, and as a share of the last one


class FitSearch(ModelSearch):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._failures = self._probes = 0  # in a row
        self._misses = 0  # failed steps at this precision
        self._slope_probes = 0
        self._surprise = math.inf  # by how much the last step at the final precision missed its forecast
        self._estimates: deque[tuple[Level, float, float]] = deque(maxlen=4)  # the progress then, and what was left

    def sensitivity(self) -> Sensitivity | None:
        """At the best point, whichever method has found it. None if the samples do not show it."""
        with contextlib.suppress(*CANNOT_FIT):
            if self._state.best and self._state.space.lattice.continuous:
                region = self._region.sliced(self._state.space.lattice.notches)
                model = FitModel(self._state, Neighbourhood(self._state, self._recent, region), None)
                if model.surrogate.freedom and not len(model.surrogate.blind):
                    return Slopes(model, model.step()).sensitivity()
        return None

    def _fit(self) -> FitModel:
        return FitModel(self._state, Neighbourhood(self._state, self._recent, self._region), self._model)

    def _round(self, now: Situation) -> Steps[Outcome]:
        return self._coarse_round(now) if now.ahead else self._final_round(now)

    def _coarse_round(self, now: Situation) -> Steps[Outcome]:
        state, outlook, model = self._state, now.outlook, now.outlook.model
        left, enough, rungs = self._left(outlook), _enough(now), self._affordable(now)
        here, there = price(state, state.level.error), price(state, rungs[-1].nominal_error)
        stuck = self._is_stuck(outlook) or self._misses * here > (there if there > here else 1) - here
        if model.errors.measured or self._error_sought:
            enough_here = max(enough, self._hidden(outlook, state.level.error))
        elif left < max(EARLY * self._record.progress, enough) or self._failures > 1 or stuck:
            self._error_sought = True
            yield from state.sample(model.around.centre.point, rungs[0].setting)
            return False
        else:
            enough_here = enough
        if left > enough_here and not stuck and (yield from self._work(now, enough)):
            return False
        if self._hidden(outlook, state.level.error) < enough:
            return (yield from self._climb(now, now.ahead[-1]))
        good = (rung for rung in rungs if self._hidden(outlook, rung.nominal_error) < enough)
        return (yield from self._climb(now, next(good, rungs[-1])))

    def _final_round(self, now: Situation) -> Steps[Outcome]:
        state, outlook, accuracy = self._state, now.outlook, now.resolution.accuracy
        left, stuck = self._left(outlook), self._is_stuck(outlook)
        enough = min(max(_enough(now), outlook.noise), accuracy / SAFETY) if accuracy else _enough(now)
        if (left > enough or now.outside) and not stuck and (yield from self._work(now, enough)):
            return False
        noise = min(outlook.noise, SAFETY * self._surprise)  # a forecast that came true shows how little is noise
        if left <= enough and noise < accuracy and not now.outside:
            if (yield from self._measure_slopes(outlook)):
                return False
            return (yield from self._try_discrete_neighbours(last=True)) or Advice(outlook.model.around.centre, 0)
        if stuck or now.outside:
            return (yield from super()._round(now))
        if not state.schedule.is_last(state.mesh.ratio):
            divisions = divisions_to(state, state.schedule.last_mesh_size)
            return (yield from self._try_discrete_neighbours(last=False)) or Advice(outlook.surest, divisions)
        if self.directions:
            return not (yield from self._measure_slopes(outlook))
        self._region.radius = max(now.resolution.floor, CEILING * float(state.mesh.size))
        return not (yield from self._poll(thorough=False))

    def _left(self, outlook: Outlook) -> float:
        """At this precision, raised by as much as the last few gains have exceeded such estimates."""
        left, progress, level = outlook.left - outlook.unseen, self._record.progress, self._state.level
        self._estimates.append((level, progress + 2 * outlook.noise, left))
        gains = [(progress - then) / foreseen for at, then, foreseen in self._estimates if at is level and foreseen > 0]
        return left * min(max([1.0, *gains]), MOST_EXCESS)

    def _is_stuck(self, outlook: Outlook) -> bool:
        return self._record.wait > 2 * (len(outlook.step) + 2)

    def _hidden(self, outlook: Outlook, nominal: float) -> float:
        """What a precision's error may hide. Unlike that of a cost, a constant one in residuals moves the optimum."""
        model = outlook.model
        assert isinstance(model, FitModel)
        # Of a random error, n / m looks like a change of the parameters; of a smooth one, nearly all may.
        share = math.sqrt(min(len(outlook.step) / model.around.recent.residual_count, 1))
        return share * model.residual_error(nominal) ** 2 + outlook.unseen * model.relative_error(nominal) ** 2

    def _work(self, now: Situation, enough: float) -> Steps[bool]:
        """A step or a probe, whichever gains more for its price. Whether either was worth it."""
        state, outlook, model = self._state, now.outlook, now.outlook.model
        bar = WORTH * outlook.noise
        if self._probes > 1 and not self._failures:  # what looks like noise may be the misfit of far samples
            bar = min(bar, enough / SAFETY)
        promising = outlook.decrease > 0 if now.outside else outlook.expected > bar
        worth_a_step = promising and not state.known(model.around.place(outlook.step))
        doubt = outlook.doubt - outlook.unseen
        sure = outlook.length > 0.9 or 2 * outlook.expected > doubt or doubt == math.inf
        sure |= 2 * self._probes > len(outlook.step)  # by now a step, and the smaller radius after it, teach more
        if not (worth_a_step and sure and self._failures < 2):
            probe = outlook.best_probe(self._usable(model), [])
            rate = outlook.expected / price(state, state.level.error) if worth_a_step and not self._failures else 0
            if probe and probe.gain > rate * probe.price and (yield from self._probe(probe, model.around)):
                self._failures, self._probes = 0, self._probes + 1
                self._region.lean_to(min(float(np.linalg.norm(probe.place)), 1), now.resolution.least_radius)
                return True
        if worth_a_step:
            yield from self._step(now)
        return worth_a_step

    def _step(self, now: Situation) -> Steps[None]:
        """The steps soon get short, and the radius follows them, so that probes stay where they teach most."""
        model, self._step_failed, self._probes = now.outlook.model, False, 0
        yield from super()._step(now)
        self._misses += self._step_failed
        if not now.ahead:
            sample = self._state.known(model.around.place(now.outlook.step))
            gain = model.around.centre.cost - sample.cost if sample else math.inf
            self._surprise = abs(gain - now.outlook.decrease)
        self._failures = self._failures + 1 if self._step_failed else 0
        if not self._is_stuck(now.outlook):
            reach = max(REACH * now.outlook.length, LEAST_REACH) * model.around.radius
            floor = now.resolution.floor if now.ahead or model.errors.measured else now.resolution.least_radius
            self._region.radius = min(self._region.radius, max(reach, floor))

    def _measure_slopes(self, outlook: Outlook) -> Steps[bool]:
        """For the standard errors, where the samples that the search has paid for leave a slope unsure."""
        model = outlook.model
        assert isinstance(model, FitModel)
        slopes = Slopes(model, outlook.step)
        if slopes.sureness.min(initial=math.inf) > SURE or self._slope_probes > len(outlook.step) + 1:
            return False
        self._slope_probes += 1
        self._record.restart_the_wait()
        probe = slopes.best_probe(self._usable(model))
        return probe is not None and (yield from self._probe(probe, model.around))

    def _usable(self, model: LocalModel) -> list[Level]:
        coarser = sorted(model.levels[1:], key=lambda level: level.error)
        return [self._state.level, *([] if self._state.speculating else coarser[:2])]

    def _affordable(self, now: Situation) -> list[Rung]:
        return [rung for rung in now.ahead if price(self._state, rung.nominal_error) <= AFFORDABLE] or now.ahead[-1:]

    def _climb(self, now: Situation, rung: Rung) -> Steps[Outcome]:
        state, surest = self._state, now.outlook.surest
        if state.racing and len(state.level.samples) < 2 and (yield from self._poll(thorough=False)):
            return False
        if (yield from self._try_discrete_neighbours(last=False)):
            return True
        if state.racing or (rung != now.ahead[0] and not (yield from state.sample(surest.point, rung.setting)).outputs):
            rung = now.ahead[0]
        self._failures = self._misses = 0
        return Advice(surest, rung.divisions)


def _enough(now: Situation) -> float:
    """A gain that is not worth seeking."""
    return now.resolution.accuracy / MARGIN or now.resolution.negligible
