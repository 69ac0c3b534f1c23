"""This module estimates the share of a design's scattered copies that meet the limits, from few final-precision runs.

All copies are simulated coarsely. A model predicts how each limit's excess changes from there to the final precision.
The final runs that it is fitted to go first to any copies, and then to those whose verdict it is least sure of. Draws
from its posterior give the number that pass, and Jeffreys's posterior of a binomial share adds the error of sampling,
so that the interval covers both.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from agps.problem.exact import Floats
from agps.problem.goals.goal import OutputLimit
from agps.problem.precision import Setting
from agps.search import constants as c
from agps.search.correction import drawn_changes
from agps.search.protocol import Answer, Caveat, Findings, Memory, Status, Trial
from agps.search.sweep import Sweep


class Posterior(NamedTuple):
    """A Posterior holds what the runs so far say of the copies at the final precision."""

    passes: NDArray[np.intp]  # the number of copies that pass, in each draw
    excesses: Floats  # the mean for each copy that has not failed, and each limit
    sureness: Floats  # of each such copy's verdict, in standard deviations
    chances: Floats  # that each such copy passes


class Tolerance(Sweep):
    def __init__(
        self, trials: Sequence[Trial], deviates: Mapping[str, Floats], limits: Sequence[OutputLimit], final: Setting
    ) -> None:
        super().__init__(trials, trials[0])
        self._trials, self._limits, self._final = trials, limits, final
        self._names, self._deviates = list(deviates), np.column_stack(list(deviates.values()))
        self._excesses: dict[Trial, Floats | None] = {}
        self._rounds = 0
        self.chances: dict[tuple[float, ...], float] = {}
        """This maps each copy that has not failed to the chance that it passes, once the study is complete."""

    def tell(self, answer: Answer) -> None:
        trial, outputs = answer
        self._excesses[trial] = None if outputs is None else np.array([each.excess(outputs) for each in self._limits])
        super().tell(answer)
        if self.status:
            self._waiting = iter(self._next_round())
            self._fill([])

    def findings(self, status: Status, memory: Memory) -> Findings:
        if status is not Status.COMPLETED or not (sound := self._sound()):
            return super().findings(status, memory)
        posterior, count = self._posterior(sound), len(self._trials)
        self.chances = {self._trials[at].x: float(each) for at, each in zip(sound, posterior.chances, strict=True)}
        passes = np.resize(posterior.passes, c.PASS_DRAWS * 20)
        shares = np.random.default_rng(0).beta(passes + 0.5, count - passes + 0.5)
        estimate, (lower, upper) = float(passes.mean() / count), np.quantile(shares, [0.025, 0.975]).tolist()
        rate = estimate, min(lower, estimate), max(upper, estimate)
        return Findings(self._start, {}, remarks=self._culprits(sound, posterior.excesses), pass_rate=rate)

    def _sound(self) -> list[int]:
        """List the indices of the copies that have failed at no precision. The others count as not passing."""
        failed = {trial.x for trial, excesses in self._excesses.items() if excesses is None}
        return [at for at, trial in enumerate(self._trials) if trial.x not in failed]

    def _finely(self, at: int) -> Trial:
        return self._trials[at]._replace(setting=self._final)

    def _next_round(self) -> list[Trial]:
        sound, count = self._sound(), len(self._trials)
        unknown = [at for at in sound if self._finely(at) not in self._excesses]
        if (lacking := c.FIRST_FINE_RUNS - (len(sound) - len(unknown))) > 0 or not unknown:
            return list(map(self._finely, unknown[: max(lacking, 0)]))
        most, posterior = int(np.clip(c.FINE_SHARE * count, *c.MOST_FINE_RUNS)), self._posterior(sound)
        left, share = most - (len(self._excesses) - count), posterior.passes.mean() / count
        is_settled = posterior.passes.var() <= c.SETTLED_VARIANCE * max(count * share * (1 - share), 1)
        if left <= 0 or (is_settled and self._rounds):
            return []
        self._rounds += 1
        sureness = dict(zip(sound, posterior.sureness, strict=True))
        return list(map(self._finely, sorted(unknown, key=sureness.__getitem__)[: min(left, most // 4)]))

    def _posterior(self, sound: Sequence[int]) -> Posterior:
        coarse = np.array([self._excesses[self._trials[at]] for at in sound])
        known = np.array([self._finely(at) in self._excesses for at in sound])
        fine = np.array([self._excesses[self._finely(at)] for at in np.array(sound)[known]])
        if known.all():
            passes = np.all(fine <= 0, axis=1)
            return Posterior(np.array([passes.sum()]), fine, np.zeros(len(fine)), 1.0 * passes)
        spreads = np.where(coarse.std(axis=0) > 0, coarse.std(axis=0), np.abs(fine).max(axis=0) + 1e-300)
        random, worst, means = np.random.default_rng(0), np.full((len(sound), c.PASS_DRAWS), -np.inf), []
        for rough, exact, spread in zip(coarse.T, fine.T, spreads, strict=True):
            inputs = np.column_stack([(rough - rough.mean()) / spread, self._deviates[sound]])
            excesses = rough[:, None] + drawn_changes(inputs, known, exact - rough[known], random)
            excesses[known] = exact[:, None]  # without rounding
            worst = np.maximum(worst, excesses / spread)
            means.append(excesses.mean(axis=1))
        sureness = np.abs(worst.mean(axis=1)) / np.maximum(worst.std(axis=1), 1e-9)
        return Posterior(np.sum(worst <= 0, axis=0), np.transpose(means), sureness, np.mean(worst <= 0, axis=1))

    def _culprits(self, sound: Sequence[int], excesses: Floats) -> list[Caveat]:
        """Name the limit that is broken most often, and the variables whose scatter moves its output most."""
        broken = (excesses > 0).sum(axis=0)
        if not broken.any():
            return []
        text = f"the limit {self._limits[(worst := int(broken.argmax()))]} is broken most often"
        if len(sound) > 2 * len(self._names) and (variance := excesses[:, worst].var()):
            deviates = self._deviates[sound] - self._deviates[sound].mean(axis=0)
            effects = np.linalg.lstsq(deviates, excesses[:, worst] - excesses[:, worst].mean())[0] * deviates
            shares = effects.var(axis=0) / max(effects.var(axis=0).sum(), variance)
            named = [f"{self._names[at]} {shares[at]:.0%}" for at in np.argsort(-shares)[:3] if shares[at] >= 0.01]
            text += f"; of that output's variance, the scatter explains: {', '.join(named)}" * bool(named)
        return [Caveat(text)]
