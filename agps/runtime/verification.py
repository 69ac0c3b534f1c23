"""This module finds a call's stored simulation. The fingerprint names candidates, and in doubt two points decide."""

import contextlib
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from agps.events import Evaluation
from agps.identity.survey import Survey, Surveyor
from agps.runtime.lineage import CHOICES, DERIVED, Lineage
from agps.runtime.plan import Plan
from agps.runtime.simulator import Simulator
from agps.runtime.spot_check import Finding, SpotCheck
from agps.runtime.threads import detached
from agps.search.protocol import Trial
from agps.store.simulations import Simulations, StoredSimulation, key_of

MOST_NAMED = 4  # changes in one message
KEPT = "so the results stored there are kept but not used"


class Candidate(NamedTuple):
    simulation: StoredSimulation
    survey: Survey  # of today's surroundings, and of all that mattered to that simulation
    changes: list[str]


class Verifier:
    """A Verifier finds the stored simulation that this call uses and adds to. `identify` puts it in `simulation`."""

    simulation: StoredSimulation
    lineage: Lineage

    def __init__(self, simulator: Simulator, plan: Plan, fingerprint: Mapping[str, str]) -> None:
        assert plan.options.cache_path is not None
        self.notices: list[str] = []
        self._simulator, self._plan, self._fingerprint, self._key = simulator, plan, fingerprint, key_of(fingerprint)
        self._inputs = [*plan.space.names, *plan.definitions(simulator.given)]
        self._cache, self._verify = plan.options.cache_path, plan.options.verify
        self._simulations = Simulations(self._cache)
        self._survey: Survey | None = None  # None: the record of the surroundings is to stay as it is
        self._refuted = ""  # why the likeliest stored simulation is not this one

    @property
    def probes(self) -> list[tuple[Trial, Evaluation]]:
        """Return what was simulated for the check."""
        return [(trial, each) for trial, repetitions in self._check.probes.items() for each in repetitions]

    async def identify(self, simulate: Callable[[Sequence[Trial]], Awaitable[list[Evaluation]]]) -> None:
        async def probe(trials: Sequence[Trial]) -> list[Evaluation]:
            began, evaluations = time.time_ns(), await simulate(trials)
            await detached(self._surveyor.observe, began)
            return evaluations

        self._check = SpotCheck(self._plan, probe)
        reported = await ask() if (ask := getattr(self._simulator.evaluator, "surroundings", None)) else {}
        candidates = await detached(self._look, reported)
        own = await self._recognize(candidates)
        is_new = own is None or not await detached(lambda: bool(own.inherits) or own.has_results)
        relatives = await self._agreeing_relatives(own, candidates) if is_new or self._verify else []
        await detached(self._settle, own, relatives)
        if (stale := self.simulation.stale) and not self.notices:
            self.notices.append(
                f"the output {_listing([*map(repr, stale)])} has changed since some of the results in {self._cache} "
                "were stored, so it may be out of date. This goal does not use it; one that does will start afresh"
            )

    async def _recognize(self, candidates: list[Candidate]) -> StoredSimulation | None:
        """Return the stored simulation that this call has, if any."""
        if spoilt := [name for each in candidates for name in self._stale_in_use(each.simulation)]:
            self._refuted = f"(an earlier check saw the output {_listing([*map(repr, spoilt)])} change)"
            candidates = [each for each in candidates if not self._stale_in_use(each.simulation)]
        if self._verify is False:
            return candidates[0].simulation if candidates else None
        if candidates and not (candidates[0].changes or self._surveyor.unreadable or self._verify):
            return self._adopt(candidates[0])
        for candidate in [*candidates, *await detached(lambda: list(self._under_other_keys()))]:
            stored, has_key = candidate.simulation, candidate.simulation.has_key(self._key)
            finding, count = await self._compare(stored, is_own=True, allow_noise=has_key)
            if count and finding.agrees:
                self._explain_adoption(candidate, finding, count)
                return self._adopt(candidate)
            if count and has_key:
                self._refuted = self._refuted or f"{self._cause(candidate)}: {finding.text}"
        return None

    async def _agreeing_relatives(self, own: StoredSimulation | None, tried: list[Candidate]) -> list[StoredSimulation]:
        """Return the relatives that pass the check. For each set of variables, the latest vouches for its kin."""
        lineage, agreeing = self.lineage, list[StoredSimulation]()
        settled = [*(each.simulation for each in tried), *([own, *lineage.kin(own)] if own else ())]
        checked: set[frozenset[str]] = set()
        for stored in await detached(lineage.relatives):
            names = frozenset(stored.starts[-1].names)
            if stored in settled or names in checked or self._stale_in_use(stored):
                continue
            finding, count = await self._compare(stored, is_own=False, allow_noise=True)
            checked |= {names} if count else set()
            if finding.agrees:
                agreeing.append(stored)
                settled += lineage.kin(stored)
                await detached(self._explain_inheritance, stored, finding, count)
            elif count:
                was = [f"{name} = {value!r}" for name, value in self._plan.space.was.items() if name not in names]
                cause = f"with {_listing(was)}" if was else f"changed: {_listing(self._changes(stored))}"
                self._refuted = self._refuted or f"({cause}): {finding.text}"
        return agreeing

    async def _compare(self, stored: StoredSimulation, is_own: bool, allow_noise: bool) -> tuple[Finding, int]:
        """Return what the check finds, and on how many points. It does not agree if there is none to try."""
        if self._verify is False:
            return Finding(True, ""), 0
        results = (result for run in self.lineage.runs(stored, is_own) for result in run.results())
        if not (points := await detached(self._check.choose, results)):
            return Finding(False, ""), 0
        if (finding := await self._check.compare(points, allow_noise)).agrees:
            stored.stale = sorted({*stored.stale, *finding.stale})
        return finding, len({trial.x for trial, _ in points})

    def _settle(self, own: StoredSimulation | None, relatives: list[StoredSimulation]) -> None:
        """Begin a new simulation unless one was recognized, and record what it inherits."""
        lineage = self.lineage
        if own is None:
            self._begin()
        simulation = self.simulation = own or self.simulation
        for each in relatives:
            simulation.inherits += [other.name for other in (each, *lineage.kin(each)) if other is not simulation]
            simulation.was, simulation.units = each.was | simulation.was, each.units | simulation.units
            simulation.stale = sorted({*simulation.stale, *each.stale})
            lineage.files.enter(each)
            self._save(each)
        if relatives and self._verify is False:  # they were taken on trust, so the next call is to be in doubt
            self._survey, simulation.surroundings = None, {}
        if self._survey or not lineage.files.unknown_to(simulation) or own is None:
            lineage.files.enter(simulation)
        if own is None and not relatives:
            self._explain_a_new_simulation()

    def learn(self, last_began: int | None) -> None:
        """Record what the simulations have read and written so far. It blocks."""
        if self._survey is not None:
            if last_began is not None:
                self._surveyor.observe(last_began)
            self._surveyor.complete(self._survey)
            self.simulation.surroundings = self._survey.to_json(str(self._cache.parent))
        self.lineage.files.note_changes(self.simulation)
        self._save(self.simulation)

    def _save(self, simulation: StoredSimulation) -> None:
        if simulation.surroundings is None and not (simulation.files or simulation.units):
            return
        with contextlib.suppress(OSError):  # the journal will report a full disk, and a stale record costs a check
            self._simulations.save(simulation)

    def _look(self, reported: dict[str, str]) -> list[Candidate]:
        """Return the candidates that have this call's key, the likeliest first."""
        simulator, plan, stored = self._simulator, self._plan, self._simulations.stored()
        self.lineage = lineage = Lineage(simulator.evaluator, plan, simulator.given, self._fingerprint, stored)
        # Measurements are no part of the simulation, unless it is seen or said to read them.
        skipped = [self._cache, *(path.parent.resolve() / path.name for path in plan.files)]
        folders = [Path(path) for name, path in lineage.files.paths.items() if name not in lineage.files.digests]
        watched = [*plan.options.depends_on, *folders]
        self._surveyor = Surveyor(simulator.evaluator, watched, skipped, simulator.footprint)
        self._surveyor.reported = reported
        candidates = [self._candidate(each) for each in stored if each.has_key(self._key) and lineage.fits(each)]
        return sorted(candidates, key=lambda candidate: bool(candidate.changes))

    def _stale_in_use(self, simulation: StoredSimulation) -> list[str]:
        """Return the simulation's stale outputs that this call uses. A sweep has no goal, and so uses every output."""
        return [name for name in simulation.stale if name in self._plan.needed_outputs or self._plan.points]

    def _candidate(self, simulation: StoredSimulation) -> Candidate:
        earlier = self._recorded(simulation)
        now = self._surveyor.look(earlier)
        unrecorded = [] if simulation.surroundings is None else ["its record of surroundings"]
        changes = self._surveyor.changes(earlier, now) if earlier else unrecorded
        unknown = (name for name in self.lineage.files.unknown_to(simulation) if name not in changes)
        return Candidate(simulation, now, [*changes, *(f"perhaps {name}" for name in unknown)])

    def _recorded(self, simulation: StoredSimulation) -> Survey | None:
        with contextlib.suppress(AttributeError, TypeError):  # damaged
            if simulation.surroundings:
                return Survey.from_json(simulation.surroundings, str(self._cache.parent))
        return None

    def _under_other_keys(self) -> Iterator[Candidate]:
        """Yield the candidates whose key differs for no real reason, such as an address or a log that has grown."""
        for each in filter(self.lineage.fits, self.lineage.stored):
            earlier = None if each.has_key(self._key) or self._stale_in_use(each) else self._recorded(each)
            if earlier and earlier.names == self._inputs and self._surveyor.has_same_contents(earlier):
                yield self._candidate(each)

    def _adopt(self, candidate: Candidate) -> StoredSimulation:
        self.simulation, self._survey = candidate.simulation, candidate.survey
        self._survey.names = self._inputs
        self.simulation.add_key(self._key)
        return self.simulation

    def _begin(self) -> None:
        survey = self._surveyor.look()
        survey.names = self._inputs
        for name in self._simulations.unused_names(self._key, self.lineage.stored):
            self._adopt(Candidate(StoredSimulation(name, survey.to_json(str(self._cache.parent))), survey, []))
            self.simulation.was, self.simulation.files = dict(self._plan.space.was), {}
            try:
                if self._simulations.reserve(self.simulation):
                    return
            except OSError:  # opening the journal will say what is wrong
                return
            rival = self._candidate(self._simulations.read(name))  # a run that began just now
            if self.lineage.fits(rival.simulation) and not rival.changes:
                self._adopt(rival)
                return

    def _cause(self, candidate: Candidate) -> str:
        if candidate.changes:
            return f"(changed: {_listing(candidate.changes)})"
        return f"(unreadable: {_listing(names)})" if (names := self._surveyor.unreadable) else "(verify is on)"

    def _changes(self, stored: StoredSimulation) -> list[str]:
        changes = self.lineage.differences(stored)
        return changes + [
            each for each in self._candidate(stored).changes if not any(c.endswith(each) for c in changes)
        ]

    def _explain_a_new_simulation(self) -> None:
        last = next((each for each in self.lineage.stored if each.has_results), None)
        changes = self.lineage.differences(last) if last else []
        if cause := self._refuted or (f"(changed: {', '.join(changes)})" if changes else ""):
            has_grown = bool(last and last.starts and {*last.starts[-1].names} < {*self._plan.space.names})
            fix = ". To keep them, say what each new variable `was`" * (has_grown and not self._plan.space.was)
            fix += ". If `was` is wrong, mend it, and they serve again" * self._refuted.startswith("(with ")
            fix += ". If the simulator does not read one, name it in `withheld`" * (DERIVED in changes)
            self.notices.append(f"the simulation differs from the one last run in {self._cache} {cause}, {KEPT}{fix}")

    def _explain_inheritance(self, stored: StoredSimulation, finding: Finding, count: int) -> None:
        """Tell the user which results are inherited, unless a new variable's `was` already vouches for the change."""
        if edited := sorted(self.lineage.files.changed_since(stored)):
            self.notices.append(
                f"{_listing(edited)} has changed, so the results in {self._cache} that name it are simulated again. "
                "The others stay in use"
            )
        elif count and len(stored.starts[-1].names) == len(self._plan.space.names):
            changes = [each for each in self._changes(stored) if each != CHOICES]  # results go by their names
            self._explain_adoption(self._candidate(stored)._replace(changes=changes), finding, count)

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
