"""This module checks a cache by simulating two stored points again, in every case."""

import math
from collections.abc import Awaitable, Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from agps.events import Evaluation
from agps.outputs import ROUNDING, differing
from agps.problem.precision import Setting
from agps.runtime.plan import Plan
from agps.runtime.threads import detached
from agps.search.protocol import Trial
from agps.store.arrays import is_readable

Stored = tuple[Trial, Evaluation]
NOISE = 30  # two draws of noise are this many times closer to each other than to a third in one case of fifty


class Finding(NamedTuple):
    agrees: bool
    text: str  # what differs
    stale: Collection[str] = ()  # unused outputs that have changed for good


class SpotCheck:
    def __init__(self, plan: Plan, simulate: Callable[[Sequence[Trial]], Awaitable[list[Evaluation]]]) -> None:
        self.probes: dict[Trial, list[Evaluation]] = {}
        self._plan, self._simulate = plan, simulate

    def choose(self, stored: Iterable[Stored]) -> list[Stored]:
        """Choose for each case, at the cheapest precision, the first point and the last, which is seldom special.

        A result whose variables or choices have moved comes before those, since a simulator may go by their places.
        None lies outside today's bounds and constraints, since the simulator may not be safe there.
        """
        by_case: dict[str | None, dict[Setting, list[Stored]]] = {}
        for trial, each in stored:
            by_case.setdefault(trial.case, {}).setdefault(trial.setting, []).append((trial, each))
        pairs = list(map(self._two_of, by_case.values()))
        return [pair[turn] for turn in (0, 1) for pair in pairs if turn < len(pair)]

    def _two_of(self, by_setting: dict[Setting, list[Stored]]) -> list[Stored]:
        def price(setting: Setting) -> tuple[bool, float]:
            return setting != self._plan.schedule.first, min(each.duration for _, each in by_setting[setting])

        chosen: list[Stored] = []
        for results in map(by_setting.__getitem__, sorted(by_setting, key=price)):
            for order in (results, results[::-1]):
                fresh = (each for each in sorted(order, key=self._keeps_its_places) if self._allows(*each))
                if len(chosen) < 2 and (new := next((e for e in fresh if all(e[0].x != t.x for t, _ in chosen)), None)):
                    chosen.append(new)
        return chosen

    def _keeps_its_places(self, stored: Stored) -> bool:
        trial, then = stored
        return trial.x[: len(then.x)] == then.x

    async def compare(self, points: list[Stored], allow_noise: bool) -> Finding:
        """Simulate stored points again and compare. Only the goal's outputs decide, as others may be run times."""
        remarks, stale, volatile, repeated = {}, set[str](), set[str](), False
        for trial, stored in points:
            if trial not in self.probes:  # its cases may run side by side
                await self._simulate_all([each for each, _ in points if each.x == trial.x and each not in self.probes])
            now = await self._probe(trial, 0)
            now = await self._probe(trial, 1) if now.error else now
            point = "a stored point" + (f" in the case {now.case!r}" if now.case else "")
            if now.error:
                return Finding(False, f"{point} now fails ({now.error.partition(chr(10))[0][:200]})")
            said = stored.simulated
            changed = await detached(differing, said, now.outputs)
            used = self._plan.needed_outputs & said.keys() or said.keys()
            for name in sorted(changed & used):
                was, new = said[name], now.outputs.get(name, math.nan)
                again = (await self._probe(trial, 1)).outputs.get(name, new) if allow_noise else new
                if not _apart(was, new) <= NOISE * _apart(again, new) < math.inf:
                    return Finding(False, f"{point} now has {_change(name, was, new)}")
                remarks["noise"] = " as far as their noise lets one tell"
            if others := sorted(changed - used):
                remarks["others"] = f" in all but the unused output {', '.join(map(repr, others[:3]))}"
            if others and not repeated:  # a run time or a counter does not repeat itself either
                repeated, volatile = (
                    True,
                    await detached(differing, now.outputs, (await self._probe(trial, 1)).outputs),
                )
            stale |= set(others) - volatile
        return Finding(True, "".join(remarks.values()), stale)

    async def _probe(self, trial: Trial, repetition: int) -> Evaluation:
        while len(self.probes[trial]) <= repetition:
            await self._simulate_all([trial])
        return self.probes[trial][repetition]

    async def _simulate_all(self, trials: Sequence[Trial]) -> None:
        for trial, evaluation in zip(trials, await self._simulate(trials), strict=True):
            self.probes.setdefault(trial, []).append(evaluation)

    def _allows(self, trial: Trial, stored: Evaluation) -> bool:
        space, x = self._plan.space, trial.x
        if not all(each.bounds[0] <= value <= each.bounds[1] for each, value in zip(space.variables, x, strict=True)):
            return False
        if any(each.log and value <= 0 for each, value in zip(space.variables, x, strict=True)):
            return False
        if not is_readable(stored.simulated, stored.simulated):
            return False
        point = space.locate(x)
        return bool((space.region.slack(point.floats()) > -ROUNDING).all() and np.allclose(space.x(point), x, ROUNDING))


def _apart(value: Any, other: Any) -> float:
    return float(np.abs(value - other).max(initial=0)) if np.shape(value) == np.shape(other) else math.inf


def _change(name: str, was: Any, new: Any) -> str:
    return f"other numbers in {name}" if np.ndim(was) or np.ndim(new) else f"{name} = {new:.10g}, not {was:.10g}"
