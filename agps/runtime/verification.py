"""Which stored simulation this call has. The fingerprint says which it may be, and in doubt two points decide."""

import contextlib
import math
import time
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from agps.events import Evaluation
from agps.identity.survey import Survey, Surveyor
from agps.outputs import ROUNDING, differing
from agps.problem.precision import Setting
from agps.runtime.ledger import simulation_of
from agps.runtime.plan import Plan
from agps.runtime.simulator import Simulator
from agps.runtime.threads import detached
from agps.search.protocol import Trial
from agps.store.arrays import is_readable
from agps.store.simulations import Simulations, StoredSimulation, key_of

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
            used = self._plan.needed_outputs & said.keys() or said.keys()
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
        today = next((each for each in (schedule.first, schedule.final) if each == setting), setting)
        return simulation_of(evaluation)._replace(setting=today)

    async def _probe(self, stored: Evaluation, repetition: int) -> Evaluation:
        trial = self._trial_of(stored)
        while len(known := [each for probed, each in self.probes if probed == trial]) <= repetition:
            self.probes.append((trial, await self._simulate(trial)))
        return known[repetition]

    def _allows(self, stored: Evaluation) -> bool:
        space, x = self._plan.space, stored.x
        if not self._plan.has_such(stored):
            return False
        if not all(each.bounds[0] <= value <= each.bounds[1] for each, value in zip(space.variables, x, strict=True)):
            return False
        if any(each.log and value <= 0 for each, value in zip(space.variables, x, strict=True)):
            return False
        if space.chosen(x) != stored.choices or not is_readable(stored.simulated, stored.simulated):
            return False
        point = space.locate(x)
        return bool((space.region.slack(point.floats()) > -ROUNDING).all() and np.allclose(space.x(point), x, ROUNDING))


def _apart(value: Any, other: Any) -> float:
    return float(np.abs(value - other).max(initial=0)) if np.shape(value) == np.shape(other) else math.inf


def _change(name: str, was: Any, new: Any) -> str:
    return f"other numbers in {name}" if np.ndim(was) or np.ndim(new) else f"{name} = {new:.10g}, not {was:.10g}"


MOST_NAMED = 4  # changes in one message
KEPT = "so the results stored there are kept but not used"


class Candidate(NamedTuple):
    simulation: StoredSimulation
    survey: Survey  # of today's surroundings, and of all that mattered to that simulation
    changes: list[str]


class Verifier:
    """After `identify`, `simulation` is the one whose results this call uses and adds to."""

    simulation: StoredSimulation

    def __init__(self, simulator: Simulator, plan: Plan, fingerprint: Mapping[str, str]) -> None:
        assert plan.options.cache_path is not None
        self.notices: list[str] = []
        self.probes: list[tuple[Trial, Evaluation]] = []
        self._evaluator, self._footprint = simulator.evaluator, simulator.footprint
        self._plan, self._key = plan, key_of(fingerprint)
        self._inputs = [*plan.space.names, *plan.definitions(simulator.given)]
        self._cache = plan.options.cache_path
        self._simulations = Simulations(self._cache)
        self._survey: Survey | None = None  # None: the record is to stay as it is

    async def identify(self, simulate: Callable[[Trial], Awaitable[Evaluation]]) -> None:
        await self._choose(simulate)
        if (stale := self.simulation.stale) and not self.notices:
            self.notices.append(
                f"the output {_listing([*map(repr, stale)])} has changed since some of the results in {self._cache} "
                "were stored, so it may be out of date. This goal does not use it; one that does will start afresh"
            )

    async def _choose(self, simulate: Callable[[Trial], Awaitable[Evaluation]]) -> None:
        verify = self._plan.options.verify
        reported = await ask() if (ask := getattr(self._evaluator, "surroundings", None)) else {}
        stored, candidates = await detached(self._look, reported)
        doubts, refuted = self._surveyor.unreadable, ""
        if spoilt := [name for each in candidates for name in self._stale_in_use(each.simulation)]:
            refuted = f"(an earlier check saw the output {_listing([*map(repr, spoilt)])} change)"
            candidates = [each for each in candidates if not self._stale_in_use(each.simulation)]
        if candidates and verify is False:
            self.simulation = candidates[0].simulation
            return
        if candidates and not (candidates[0].changes or doubts or verify):
            self._adopt(candidates[0])
            return

        async def probe(trial: Trial) -> Evaluation:
            began, evaluation = time.time_ns(), await simulate(trial)
            await detached(self._surveyor.observe, began)
            return evaluation

        check = SpotCheck(self._plan, probe)
        if verify is not False:
            candidates += await detached(lambda: list(self._under_other_keys(stored)))
        for candidate in candidates:
            if not (points := await detached(check.choose, self._simulations.results(candidate.simulation))):
                continue
            own = candidate.simulation.has_key(self._key)
            finding = await check.compare(points, allow_noise=own)
            if finding.agrees:
                self._adopt(candidate)
                self.simulation.stale = sorted({*self.simulation.stale, *finding.stale})
                self._explain_adoption(candidate, finding, len(points))
                break
            if own and not refuted:
                refuted = f"{self._cause(candidate)}: {finding.text}"
        else:
            await detached(self._begin, stored)
            if refuted:
                self.notices.append(f"the simulation differs from the one last run in {self._cache} {refuted}, {KEPT}")
        self.probes = check.probes

    def learn(self, last_began: int | None) -> None:
        """Record what the simulations have read and written so far. It blocks."""
        if self._survey is not None:
            if last_began is not None:
                self._surveyor.observe(last_began)
            self._surveyor.complete(self._survey)
            self.simulation.surroundings = self._survey.to_json(str(self._cache.parent))
            with contextlib.suppress(OSError):  # the journal will report a full disk, and a stale record only doubts
                self._simulations.save(self.simulation)

    def _look(self, reported: dict[str, str]) -> tuple[list[StoredSimulation], list[Candidate]]:
        """The candidates that have this call's key, the likeliest first."""
        stored = self._simulations.stored()
        # Measurements are no part of the simulation, unless it is seen or said to read them.
        skipped = [self._cache, *(path.parent.resolve() / path.name for path in self._plan.files)]
        self._surveyor = Surveyor(self._evaluator, self._plan.options.depends_on, skipped, self._footprint)
        self._surveyor.reported = reported
        candidates = [self._candidate(each) for each in stored if each.has_key(self._key)]
        return stored, sorted(candidates, key=lambda candidate: bool(candidate.changes))

    def _stale_in_use(self, simulation: StoredSimulation) -> list[str]:
        """A sweep has no goal, and so uses every output."""
        return [name for name in simulation.stale if name in self._plan.needed_outputs or self._plan.points]

    def _candidate(self, simulation: StoredSimulation) -> Candidate:
        earlier = self._recorded(simulation)
        now = self._surveyor.look(earlier)
        if earlier is None:
            return Candidate(simulation, now, [] if simulation.surroundings is None else ["its record of surroundings"])
        return Candidate(simulation, now, self._surveyor.changes(earlier, now))

    def _recorded(self, simulation: StoredSimulation) -> Survey | None:
        with contextlib.suppress(AttributeError, TypeError):  # damaged
            if simulation.surroundings:
                return Survey.from_json(simulation.surroundings, str(self._cache.parent))
        return None

    def _under_other_keys(self, stored: list[StoredSimulation]) -> Iterator[Candidate]:
        """Those whose key differs for no real reason, such as an address or a log that has grown."""
        for each in stored:
            earlier = None if each.has_key(self._key) or self._stale_in_use(each) else self._recorded(each)
            if earlier and earlier.names == self._inputs and self._surveyor.has_same_contents(earlier):
                yield self._candidate(each)

    def _adopt(self, candidate: Candidate) -> None:
        self.simulation, self._survey = candidate.simulation, candidate.survey
        self._survey.names = self._inputs
        self.simulation.add_key(self._key)

    def _begin(self, stored: list[StoredSimulation]) -> None:
        survey = self._surveyor.look()
        survey.names = self._inputs
        for name in self._simulations.unused_names(self._key, stored):
            self._adopt(Candidate(StoredSimulation(name, survey.to_json(str(self._cache.parent))), survey, []))
            try:
                if self._simulations.reserve(self.simulation):
                    return
            except OSError:  # opening the journal will say what is wrong
                return
            if not (rival := self._candidate(self._simulations.read(name))).changes:  # a run that began just now
                self._adopt(rival)
                return

    def _cause(self, candidate: Candidate) -> str:
        if candidate.changes:
            return f"(changed: {_listing(candidate.changes)})"
        return f"(unreadable: {_listing(names)})" if (names := self._surveyor.unreadable) else "(verify is on)"

    def _explain_adoption(self, candidate: Candidate, finding: Finding, count: int) -> None:
        if candidate.changes or finding.text:
            points = "one stored point" if count == 1 else "two stored points"
            self.notices.append(
                f"the simulation may differ from the one last run in {self._cache} {self._cause(candidate)}, but "
                f"{points} came out the same{finding.text}, so its results are kept and used. To start afresh, delete "
                "that directory or give another cache"
            )


def _listing(names: list[str]) -> str:
    more = len(names) - MOST_NAMED
    return ", ".join(names[:MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
