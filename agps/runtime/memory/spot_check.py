"""Simulating stored points again, to see whether they still come out the same."""

import math
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from agps.events import Evaluation
from agps.outputs import Outputs
from agps.problem.precision import Setting
from agps.runtime.planning.plan import Plan
from agps.runtime.threads import detached
from agps.search.protocol import Trial
from agps.store.arrays import is_readable

ROUNDING = 1e-9  # the share by which equal simulations may differ, as when threads sum in another order
NOISE = 30  # two draws of noise are this many times closer to each other than to a third in one case of fifty


class Finding(NamedTuple):
    agrees: bool
    text: str  # what differs
    stale: Collection[str] = ()  # unused outputs that have changed for good


class SpotCheck:
    def __init__(self, plan: Plan, simulate: Callable[[Trial], Awaitable[Evaluation]]) -> None:
        self.probes: list[tuple[Trial, Evaluation]] = []
        self._plan, self._simulate = plan, simulate

    def choose(self, stored: Iterable[Evaluation]) -> list[Evaluation]:
        """At the cheapest precision: the first point, and the last, which is the least likely to be a special one.

        None lies outside today's bounds and constraints, since the simulator may not be safe there.
        """
        by_setting: dict[Setting, list[Evaluation]] = {}
        for each in stored:
            by_setting.setdefault(Setting.of(each.eps), []).append(each)

        def price(setting: Setting) -> tuple[bool, float]:
            return setting != self._plan.schedule.first, min(each.duration for each in by_setting[setting])

        chosen: list[Evaluation] = []
        for points in map(by_setting.__getitem__, sorted(by_setting, key=price)):
            for order in (points, points[::-1]):
                fresh = (each for each in order if all(each.x != other.x for other in chosen) and self._allows(each))
                if len(chosen) < 2 and (point := next(fresh, None)):
                    chosen.append(point)
        return chosen

    async def compare(self, points: list[Evaluation], allow_noise: bool) -> Finding:
        """Only the outputs that the goal uses decide: others may be run times or counters."""
        remarks, stale, volatile, repeated = {}, set[str](), set[str](), False
        for stored in points:
            now = await self._probe(stored, 0)
            now = await self._probe(stored, 1) if now.error else now
            if now.error:
                return Finding(False, f"a stored point now fails ({now.error.partition(chr(10))[0][:200]})")
            said = stored.simulated
            changed = await detached(differing, said, now.outputs)
            used = self._plan.goal.sources & said.keys() or said.keys()
            for name in sorted(changed & used):
                was, new = said[name], now.outputs.get(name, math.nan)
                again = (await self._probe(stored, 1)).outputs.get(name, new) if allow_noise else new
                if not _apart(was, new) <= NOISE * _apart(again, new) < math.inf:
                    return Finding(False, f"a stored point now has {_change(name, was, new)}")
                remarks["noise"] = " as far as their noise lets one tell"
            if others := sorted(changed - used):
                remarks["others"] = f" in all but the unused output {', '.join(map(repr, others[:3]))}"
            if others and not repeated:  # a run time or a counter does not repeat itself either
                repeated, volatile = (
                    True,
                    await detached(differing, now.outputs, (await self._probe(stored, 1)).outputs),
                )
            stale |= set(others) - volatile
        return Finding(True, "".join(remarks.values()), stale)

    def _trial_of(self, evaluation: Evaluation) -> Trial:
        """With today's own eps if it is equal, since the journal does not keep its type."""
        setting, schedule = Setting.of(evaluation.eps), self._plan.schedule
        return Trial(
            evaluation.x, next((each for each in (schedule.first, schedule.final) if each == setting), setting)
        )

    async def _probe(self, stored: Evaluation, repetition: int) -> Evaluation:
        trial = self._trial_of(stored)
        while len(known := [each for probed, each in self.probes if probed == trial]) <= repetition:
            self.probes.append((trial, await self._simulate(trial)))
        return known[repetition]

    def _allows(self, stored: Evaluation) -> bool:
        space, x = self._plan.space, stored.x
        if not all(each.bounds[0] <= value <= each.bounds[1] for each, value in zip(space.variables, x, strict=True)):
            return False
        if any(each.log and value <= 0 for each, value in zip(space.variables, x, strict=True)):
            return False
        if space.chosen(x) != stored.choices or not is_readable(stored.simulated, stored.simulated):
            return False
        point = space.locate(x)
        return bool((space.region.slack(point.floats()) > -ROUNDING).all() and np.allclose(space.x(point), x, ROUNDING))


def differing(these: Outputs, those: Outputs) -> set[str]:
    """The names among `these` whose values `those` do not repeat."""
    return {name for name, value in these.items() if name not in those or not _repeats(value, those[name])}


def _repeats(value: Any, other: Any) -> bool:
    """The elements of an array that are all but zero carry the rounding of the large ones."""
    size = np.abs(value).max(initial=0, where=np.isfinite(value))
    return np.shape(value) == np.shape(other) and np.allclose(value, other, 0, ROUNDING * size, equal_nan=True)


def _apart(value: Any, other: Any) -> float:
    return float(np.abs(value - other).max(initial=0)) if np.shape(value) == np.shape(other) else math.inf


def _change(name: str, was: Any, new: Any) -> str:
    return f"other numbers in {name}" if np.ndim(was) or np.ndim(new) else f"{name} = {new:.10g}, not {was:.10g}"
