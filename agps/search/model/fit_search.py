"""The global search of a calibration. Its model knows the curvature early, so it needs fewer checks and precisions."""

import contextlib
import math
import os

import numpy as np

from agps.search.model.fit_model import FitModel
from agps.search.model.ladder import Rung, divisions_to, price
from agps.search.model.local_model import CANNOT_FIT, LocalModel
from agps.search.model.neighbourhood import Neighbourhood
from agps.search.model.outlook import Outlook
from agps.search.model.resolution import CEILING
from agps.search.model.search import ModelSearch, Outcome
from agps.search.model.sensitivity import Sensitivity, Slopes
from agps.search.model.situation import WORTH, Situation
from agps.search.protocol import Steps
from agps.search.state import Advice, Level, State

def _K(name, value): return float(os.environ.get(name, value))
SAFETY = _K("SAFETY", 10.0)  # the accuracy is met when it is this many times the estimate of what is left
AFFORDABLE = _K("AFF", 0.26)  # the highest price of a precision between the first and the final
EARLY = _K("EARLY", 0.01)  # the first precision's error is measured when this share of the gain so far is left
SURE = _K("SURE", 10)  # a slope is known well enough at so many of its standard deviations
PAT = _K("PAT", 2)
DEBUG = _K("DEBUG", 0)


class FitSearch(ModelSearch):
    def __init__(self, state: State) -> None:
        super().__init__(state)
        self._failures = self._slope_probes = 0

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
        state, outlook, model = self._state, now.outlook, now.outlook.model
        enough = now.resolution.accuracy / SAFETY or now.resolution.negligible
        left = (outlook.left - outlook.unseen) * self._record.excess
        stuck = self._record.wait > PAT * (len(outlook.step) + 2)
        bias = self._bias(outlook, state.level.error) if now.ahead else 0.0
        if DEBUG: print(f"      exp={outlook.expected/enough:.3g} doubt={outlook.doubt/enough:.3g} left={left/enough:.3g} bias={bias/enough:.3g} noise={outlook.noise/enough:.3g} len={outlook.length:.2f} rad={self._region.radius:.2g} ex={self._record.excess:.2g} tilt={model.surrogate.scales.tilt:.2g} mesh={state.mesh.ratio:.1g}")
        if now.ahead and not model.errors.measured and not self._error_sought:
            if left < max(EARLY * self._record.progress, enough) or self._failures > 1 or stuck:
                self._error_sought = True
                yield from state.sample(model.around.centre.point, self._affordable(now)[0].setting)
                return False
            bias = 0.0
        if (left > max(enough, bias) or now.outside) and not stuck and (yield from self._work(now, enough)):
            return False
        if now.ahead:
            return (yield from self._climb(now, enough))
        if now.resolution.accuracy and left <= enough and not now.outside:
            if (yield from self._measure_slopes(outlook)):
                return False
            return (yield from self._try_discrete_neighbours(last=True)) or Advice(model.around.centre, 0)
        if stuck or now.outside:
            return (yield from super()._round(now))
        if not state.schedule.is_last(state.mesh.ratio):
            divisions = divisions_to(state, state.schedule.last_mesh_size)
            return (yield from self._try_discrete_neighbours(last=False)) or Advice(outlook.surest, divisions)
        if self.directions:
            return not (yield from self._measure_slopes(outlook))
        self._region.radius = max(now.resolution.floor, _K("PR", CEILING) * float(state.mesh.size))
        return not (yield from self._poll(thorough=False))

    def _work(self, now: Situation, enough: float) -> Steps[bool]:
        """A step or a probe, whichever gains more for its price. Whether either was worth it."""
        state, outlook, model = self._state, now.outlook, now.outlook.model
        promising = outlook.decrease > 0 if now.outside else outlook.expected > WORTH * outlook.noise
        worth_a_step = promising and not state.known(model.around.place(outlook.step))
        doubt = outlook.doubt - outlook.unseen
        sure = outlook.length > 0.9 or outlook.expected > _K("DS", 0.5) * doubt or doubt == math.inf
        if not (worth_a_step and sure and self._failures < _K("FL", 2)):
            probe = outlook.best_probe(self._usable(model), [])
            rate = outlook.expected / price(state, state.level.error) if worth_a_step and not self._failures else 0
            if probe and probe.gain > rate * probe.price and (yield from self._probe(probe, model.around)):
                self._failures = 0
                self._region.lean_to(float(np.linalg.norm(probe.place)), now.resolution.least_radius)
                return True
        if worth_a_step:
            self._step_failed = False
            yield from self._step(now)
            reach = max(_K("RF", 4) * outlook.length, _K("RM", 0.03)) * model.around.radius
            self._region.radius = min(self._region.radius, max(reach, self._floor(now)))
            self._failures = self._failures + 1 if self._step_failed else 0
        return worth_a_step

    def _measure_slopes(self, outlook: Outlook) -> Steps[bool]:
        """For the standard errors, where the samples that the search has paid for leave a slope unsure."""
        model = outlook.model
        assert isinstance(model, FitModel)
        slopes = Slopes(model, outlook.step)
        if DEBUG: print("      sure", slopes.sureness.round(1))
        if slopes.sureness.min(initial=math.inf) > SURE or self._slope_probes > len(outlook.step) + 1:
            return False
        self._slope_probes += 1
        self._record.restart_the_wait()
        probe = slopes.best_probe(self._usable(model))
        return probe is not None and (yield from self._probe(probe, model.around))

    def _usable(self, model: LocalModel) -> list[Level]:
        coarser = sorted(model.levels[1:], key=lambda level: level.error)
        return [self._state.level, *([] if self._state.speculating else coarser[:2])]

    def _floor(self, now: Situation) -> float:
        return now.resolution.floor if now.ahead or now.outlook.model.errors.measured else now.resolution.least_radius

    def _bias(self, outlook: Outlook, nominal: float) -> float:
        """What a precision's error may hide. Unlike that of a cost, a constant one in residuals moves the optimum."""
        model = outlook.model
        assert isinstance(model, FitModel)
        share = min(len(outlook.step) / model.around.recent.residual_count, 1) ** _K("SH", 0.5)
        return share * model.residual_error(nominal) ** 2 + outlook.unseen * model.relative_error(nominal) ** 2

    def _affordable(self, now: Situation) -> list[Rung]:
        return [rung for rung in now.ahead if price(self._state, rung.nominal_error) <= AFFORDABLE] or now.ahead[-1:]

    def _climb(self, now: Situation, enough: float) -> Steps[Outcome]:
        state, outlook = self._state, now.outlook
        rungs = self._affordable(now)
        rung = next((each for each in rungs if self._bias(outlook, each.nominal_error) < enough), rungs[-1])
        if self._bias(outlook, state.level.error) < enough:
            rung = now.ahead[-1]
        if state.racing and len(state.level.samples) < 2 and (yield from self._poll(thorough=False)):
            return False
        if (yield from self._try_discrete_neighbours(last=False)):
            return True
        rung = now.ahead[0] if state.racing else rung
        if rung != now.ahead[0] and (yield from state.sample(outlook.surest.point, rung.setting)).outputs is None:
            rung = now.ahead[0]
        self._failures = 0
        return Advice(outlook.surest, rung.divisions)
