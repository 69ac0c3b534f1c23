"""A ReplicatedSearch is a trust-region search on a regression: rounds of blocks on fresh seeds, then a measurement.

A round's outcomes are taken in together, so the path does not depend on timing. docs/random.md has the method.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice
from statistics import NormalDist

import numpy as np

from agps.errors import ProblemError
from agps.outputs import from_entries
from agps.problem.aim import Aim
from agps.problem.coordinates.space import Space
from agps.problem.exact import Floats, Vector
from agps.problem.goals.goal import Goal
from agps.problem.precision import Schedule, Setting
from agps.problem.replications import seeds_of
from agps.search import constants as c
from agps.search.protocol import (
    SPENT,
    UNCONFIRMED,
    Answer,
    Ask,
    Caveat,
    Findings,
    Iterate,
    Left,
    Memory,
    Outputs,
    Searcher,
    Status,
    Steps,
    Trial,
)
from agps.search.replicated import caveats
from agps.search.replicated.design import Design
from agps.search.replicated.measurement import Measurement
from agps.search.replicated.regression import Block, Regression
from agps.search.replicated.step import Step, Stepper


class ReplicatedSearch(Searcher):
    def __init__(self, space: Space, schedule: Schedule, goal: Goal, confidence: float, seed: int) -> None:
        self.reports: list[Iterate] = []
        self.ask = Ask(())
        self.status: Status | None = None
        self.latest: Iterate | None = None
        """The centre, with the regression's estimates."""
        self.measurement: Measurement | None = None
        self.used = 0
        self._space, self._goal, self._confidence = space, goal, confidence
        self._design, self._centre = Design(space, seed), space.origin
        self._rivals = self._design.neighbours(space.origin)
        self._inside: Vector | None = None  # the last centre that seemed to meet the limits
        halvings = range(0, 2 + math.ceil(-math.log2(schedule.last_mesh_size)), 2)
        self._settings = [*dict.fromkeys(schedule.at(0.5**count) for count in halvings)]
        self._level = 0 if space.dimension else len(self._settings) - 1
        self._seeds, self._seeds_used = seeds_of(seed), set[int]()
        self._first_seed = next(seeds_of(seed))
        self._blocks: list[Block] = []
        self._tried: list[tuple[Vector, Floats, bool]] = []  # each point, its place, and whether it worked
        self._sizes: dict[str, tuple[int, ...]] = {}  # the shape of each limited output
        self._multipliers = np.ones(1)
        self._least, self._greatest = np.array([math.inf]), np.array([-math.inf])  # of each term, in any replication
        self._workers, self._at_once, self._aim = 1, 1, Aim()
        self._settled = self._accurate = 0  # rounds in a row
        self._wound_up = False
        self._measured: list[Answer] = []  # by an earlier run, whose path it has left
        self._steps: Steps[Status] | None = None

    @property
    def share(self) -> float:
        """Return the share of the budget that goes to the measurement."""
        return c.MEASURING_SHARES[bool(self._goal.limits)]

    @property
    def reserve(self) -> int:
        """Return the number of replications that the measurement is to have."""
        budget = self._aim.budget or math.inf
        wanted = self.share * (budget if self._aim.budget else self.used / (1 - self.share))
        return int(max(wanted, min(c.LEAST_MEASURED, budget / 4)))

    @property
    def has_searched(self) -> bool:
        return len(self._blocks) > c.BLOCK_PATIENCE or self._accurate >= c.BLOCK_PATIENCE or not self._space.dimension

    @property
    def is_flat(self) -> bool:
        """Tell whether the cost has been the same at every point and for every seed."""
        return bool(self._blocks) and self._least[0] == self._greatest[0]

    def findings(self, status: Status, memory: Memory) -> Findings:
        measured, latest, goal, accuracy = self.measurement, self.latest, self._goal, self._aim.accuracy
        left = latest.left_to_gain if latest else None
        if measured is None or measured.count < 2:
            if latest is None:
                return Findings(Trial(self._space.x(self._centre), self._settings[0], seed=self._first_seed), {})
            return Findings(latest.trial, latest.outputs, left, caveats=[caveats.UNMEASURED])
        has_noise = any(block.halves.any() for block in self._blocks) or measured.varies(goal.outputs)
        all_caveats = [caveats.FLAT] if self.is_flat else [] if has_noise else [caveats.SEED_IGNORED]
        all_caveats += caveats.of_failures(memory.answers())
        all_caveats += [] if self.has_searched else [caveats.UNSEARCHED]
        all_caveats += caveats.of_limits(goal, measured, self._confidence)
        is_spent = status in SPENT
        if is_spent and accuracy:
            all_caveats.append(Caveat(f"{UNCONFIRMED} {accuracy} could not be confirmed with so few replications"))
        is_done = status is Status.ACCURACY_MET or (is_spent and not accuracy)
        is_sound = self.has_searched and not (self.is_flat or measured.unproven(goal.limits, self._confidence))
        return Findings(
            measured.trial,
            measured.means,
            None if self.is_flat else left,
            caveats=all_caveats,
            intervals=measured.intervals(self._confidence),
            success=is_done and is_sound,
        )

    def must_wind_up(self, left: Left) -> bool:
        """Tell whether only the measurement's reserve is left. Retries and cancelled cases spend the budget unseen."""
        return (left.points < self.reserve or left.share < self.share) and not (self.status or self.measurement)

    def set_workers(self, workers: int, deterministic: bool) -> None:
        self._workers, self._at_once = workers, 1 if deterministic else workers

    def aim_at(self, aim: Aim) -> None:
        """Set the aim, and begin. A search that has turned to measuring goes on if it is now given more to do."""
        earlier, self._aim = self._aim, aim
        more_room = (aim.budget or math.inf) > (earlier.budget or math.inf) and self._accurate < c.BLOCK_PATIENCE
        if aim.accuracy != earlier.accuracy:
            self._accurate = 0
        if not self._steps or self._wound_up or more_room or (aim.accuracy != earlier.accuracy and self.measurement):
            self._wound_up = False
            self._begin(self._run())

    def wind_up(self) -> None:
        """Measure the centre now, until the budget or the time is spent."""
        self._wound_up = True
        self._begin(self._measure())

    def tell(self, answer: Answer) -> None:
        assert self._steps is not None
        self.used += 1
        try:
            self.ask = self._steps.send(answer)
        except StopIteration as end:
            self.status = end.value

    def rejoin(self, x: Sequence[float], mesh_size: float, missed: Sequence[Answer]) -> None:
        """Go on from a centre that an earlier run reached, with the blocks that this search has missed."""
        by_seed: dict[int, dict[Trial, Floats]] = defaultdict(dict)
        for trial, outputs in missed:
            if outputs and trial.seed and trial.setting in self._settings:
                by_seed[trial.seed][trial._replace(seed=None)] = self._terms(outputs)
        unpaired: dict[frozenset[Trial], dict[Trial, Floats]] = {}
        for results in by_seed.values():
            if len(results) > 1 and (twin := unpaired.setdefault(key := frozenset(results), results)) is not results:
                del unpaired[key]
                self._level = max(self._level, self._settings.index(setting := next(iter(key)).setting))
                self._enter({self._space.locate(each.x): [results[each], twin[each]] for each in results}, setting)
        self._measured += [each for each in missed if len(by_seed.get(each.trial.seed or 0, ())) == 1]
        self.used, self._seeds_used = self.used + len(missed), self._seeds_used | by_seed.keys()
        self._design.scale(mesh_size / self._design.size)
        self._centre = self._design.moved(self._space.locate(x), np.zeros(len(self._design.inverse)))
        self._begin(self._run())

    def _begin(self, steps: Steps[Status]) -> None:
        self._steps, self.status, self.measurement = steps, None, None
        try:
            self.ask = next(steps)
        except StopIteration as end:
            self.status = end.value

    def _run(self) -> Steps[Status]:
        while self._space.dimension and self._accurate < c.BLOCK_PATIENCE and (designs := self._next_designs()):
            count = len(self._blocks)
            yield from self._simulate(designs)
            if not any(worked for *_, worked in self._tried):
                return Status.START_FAILED
            if len(self._blocks) > count:
                self._move()
            else:
                self._retreat()
        return (yield from self._measure())

    def _next_designs(self) -> list[list[Vector]]:
        """Return as many blocks as the round is due, and as the budget allows."""
        left = (self._aim.budget or math.inf) - self.reserve - self.used
        designs = [self._design.block(self._centre, self._rivals)]
        size, most = 2 * len(designs[0]), 1 + (self._aim.budget or math.inf) / 20
        due = 1 + c.BLOCK_GROWTH * len(self._blocks)
        for _ in range(1, int(min(max(due, min(self._at_once, most) / size), 1 + left / size))):
            designs.append(self._design.block(self._centre, self._rivals))
        return designs[: int(np.sum(2 * np.cumsum(list(map(len, designs))) <= left))]

    def _simulate(self, designs: Sequence[Sequence[Vector]]) -> Steps[None]:
        setting, trials = self._settings[self._level], list[list[list[Trial]]]()
        for points in designs:
            seeds = list(islice(self._fresh_seeds(), 2))
            trials.append([[Trial(x, setting, seed=seed) for seed in seeds] for x in map(self._space.x, points)])
        terms: dict[Trial, Floats | None] = {}
        queue = (trial for block in trials for pair in block for trial in pair)
        waiting: dict[Trial, None] = {}
        while waiting := waiting | dict.fromkeys(islice(queue, max(4 * self._workers - len(waiting), 0))):
            trial, outputs = yield Ask(list(waiting))
            del waiting[trial]
            terms[trial] = None if outputs is None else self._terms(outputs)
        for points, block in zip(designs, trials, strict=True):
            self._enter({point: [*map(terms.get, pair)] for point, pair in zip(points, block, strict=True)}, setting)

    def _enter(self, results: dict[Vector, list[Floats | None]], setting: Setting) -> None:
        """Record the results of one block. A point is fitted only if both its seeds have a result."""
        places = {point: self._design.place(point) for point in results}
        self._tried += [
            (point, places[point], any(each is not None for each in pair)) for point, pair in results.items()
        ]
        if whole := [point for point, pair in results.items() if all(each is not None for each in pair)]:
            terms = np.array([results[point] for point in whole]).swapaxes(0, 1)
            self._least = np.minimum(self._least, terms.min(axis=(0, 1)))
            self._greatest = np.maximum(self._greatest, terms.max(axis=(0, 1)))
            self._blocks.append(Block.of(np.array([places[point] for point in whole]), setting, terms))

    def _move(self) -> None:
        design, centre = self._design, self._centre
        model = Regression(self._blocks, design.place(centre), design.inverse)
        multipliers = self._multipliers if len(self._multipliers) > 1 else np.eye(len(model.terms))[0]
        stepper = Stepper(model, multipliers, self._margins(model), *design.faces(centre))

        def completed(point: Vector) -> tuple[Step, Vector]:
            """Return the point with the best continuous values for its discrete ones."""
            step = stepper.step(anchor := model.locate(design.place(point)), design.continuous)
            return step, design.moved(point, step.place - anchor)

        relaxed = stepper.step(np.zeros(model.size), design.free)
        rounded = design.moved(centre, relaxed.place)
        is_rounded = len(design.free) > len(design.continuous)
        found = [completed(rounded) if is_rounded else (relaxed, rounded)]
        found += map(completed, design.neighbours(centre))
        nearest = min(found, key=lambda each: each[0].violation)[0]

        def standing(step: Step) -> tuple[float, float]:
            """Return a step's sort key.

            A neighbour must lead by a standard error, since the regression may have forgotten why it was left.
            """
            return stepper.violation(step, nearest), step.cost + stepper.lead(found[0][0], step)[1]

        (best, point), *others = sorted(found, key=lambda each: standing(each[0]))
        leads = [stepper.lead(best, step) for step, _ in others]
        left, most = stepper.gap(relaxed if is_rounded else best, self._confidence)
        most += max(best.cost - relaxed.cost, 0) * is_rounded
        most += max([0, *(self._quantile * error - lead for lead, error in leads)])

        if all(term.coefficients[0] <= 0 for term in model.terms[1:]):
            self._inside = centre
        elif best.violation and self._inside is not None:  # as where a chance is 1, no gradient may lead back
            point = design.moved(centre, design.inverse @ (design.place(self._inside) - design.place(centre)) / 2)
        self._centre, self._multipliers = self._workable(point), best.multipliers
        design.adapt(model, best.multipliers, relaxed.place, len(self._seeds_used))
        self._choose_rivals(
            centre, {each: lead / (error or 1e-300) for (_, each), (lead, error) in zip(others, leads, strict=True)}
        )
        place = model.locate(design.place(self._centre))
        estimates = np.array([term.coefficients for term in model.terms]) @ model.features(place)
        estimates = estimates.clip(self._least, self._greatest)  # an early polynomial may reach far beyond
        gain = model.terms[0].coefficients[0] - best.cost
        self._judge(estimates, left, math.inf if best.violation or self._centre != point else most, abs(gain))

    def _choose_rivals(self, earlier: Vector, behind: dict[Vector, float]) -> None:
        """Choose the discrete neighbours that may yet be better, each with the continuous values that suit it best.

        `behind` has those of the earlier centre, with their distance from the best in standard errors.
        """
        choice = self._space.lattice.choice
        judged = {choice(point): point for point in behind} if choice(earlier) == choice(self._centre) else {}
        rivals = [judged.get(choice(each), each) for each in self._design.neighbours(self._centre)]
        rivals.sort(key=lambda each: behind.get(each, 0))
        least = 0 if len(self._design.free) else 1
        self._rivals = rivals[: max(least, sum(behind.get(each, 0) < 2 * c.SIGNIFICANT for each in rivals))]

    def _judge(self, estimates: Floats, left: float, most: float, gain: float) -> None:
        """Report the round, and decide on the precision and on the end."""
        accuracy, last = self._aim.accuracy, len(self._settings) - 1
        trial = Trial(self._space.x(self._centre), self._settings[self._level])
        mesh_size = 2.0 ** round(math.log2(self._design.size))
        self.latest = Iterate(trial, self._outputs(estimates), mesh_size, "global", False, False, left, None)
        self.reports.append(self.latest)
        is_accurate = self._level == last and accuracy is not None and most < accuracy.of(estimates[0])
        is_accurate &= not self.is_flat
        self._accurate, self._settled = (self._accurate + 1) * is_accurate, (self._settled + 1) * (gain < most)
        due = int(last * self.used / (c.BLOCK_COARSE_SHARE * (self._aim.budget or math.inf)))
        if self._level < (level := min(max(due, self._level + (self._settled >= c.BLOCK_PATIENCE)), last)):
            self._level, self._settled = level, 0

    def _margins(self, model: Regression) -> Floats:
        """Return how far inside each limit to aim, so that the measurement is likely to show that it holds."""
        measured = model.scatters(np.zeros(model.size)) / math.sqrt(max(self.reserve, 1))
        fitted = np.sqrt([term.covariance[0, 0] for term in model.terms])
        return np.append(0, (self._quantile * measured + np.hypot(measured, fitted))[1:])

    def _workable(self, wanted: Vector) -> Vector:
        """Cut a step until the point tried nearest to it has worked, since the regression knows nothing of failures."""
        design, start = self._design, self._design.place(self._centre)
        if all(worked for *_, worked in self._tried):
            return wanted
        places, move = np.array([place for _, place, _ in self._tried]), design.inverse @ (design.place(wanted) - start)
        for point in (wanted, *(design.moved(self._centre, move / 2**count) for count in range(1, 5))):
            if self._tried[np.linalg.norm((places - design.place(point)) @ design.inverse.T, axis=1).argmin()][2]:
                return point
        return self._centre

    def _retreat(self) -> None:
        """Go back to the nearest point that has worked."""
        design, here, inverse = self._design, self._design.place(self._centre), self._design.inverse
        working = [(point, place) for point, place, worked in self._tried if worked]
        self._centre = min(working, key=lambda each: float(np.linalg.norm(inverse @ (each[1] - here))))[0]
        design.scale(c.BLOCK_FACTORS[0])

    def _measure(self) -> Steps[Status]:
        """Measure the answer in the order of the seeds, since those that end first may be the light ones."""
        is_accurate = self._accurate >= c.BLOCK_PATIENCE
        spare = (self._aim.budget or math.inf) - self.used
        count = min(spare, max(self.share * self.used / (1 - self.share), c.LEAST_MEASURED)) if is_accurate else spare
        count = min(spare, self.reserve) if is_accurate and self._goal.limits else count
        end, x = (
            self.used + (count if self._aim.budget or self._wound_up or is_accurate else self.reserve),
            self._space.x(self._centre),
        )
        measurement = self.measurement = Measurement(Trial(x, self._settings[-1]), self._jumps())
        for earlier in [each for each in self._measured if each.trial._replace(seed=None) == measurement.trial]:
            measurement.add(*earlier)
        queue = (measurement.trial._replace(seed=seed) for seed in self._fresh_seeds())
        waiting: dict[Trial, Answer | None] = {}
        while self.used < end:
            needed = [trial for trial, answer in waiting.items() if answer is None]
            new = list(
                islice(queue, int(max(min(4 * self._workers, math.ceil(min(end - self.used, 1e9))) - len(needed), 0)))
            )
            waiting |= dict.fromkeys(new)
            answer = yield Ask(needed + new)
            waiting[answer.trial] = answer
            while waiting and (first := next(iter(waiting.values()))):
                measurement.add(*first)
                del waiting[first.trial]
            if not measurement.count and measurement.failed == c.BLOCK_PATIENCE and self._can_retreat():
                self._retreat()
                return (yield from self._measure())
        if not measurement.count and measurement.failed:
            return Status.PRECISION_FAILED if self.latest else Status.START_FAILED
        return Status.ACCURACY_MET if is_accurate else Status.MAX_EVALUATIONS

    def _jumps(self) -> dict[tuple[str, int], float]:
        """Return the most by which one seed has raised and lowered the cost beside another, after the early rounds."""
        if not (blocks := self._blocks[len(self._blocks) // 4 :]):
            return {}
        means, halves = np.hstack([(block.means[:, 0], block.halves[:, 0]) for block in blocks])
        sides = np.sign(means - np.median(means)) * self._goal.sign
        return {(self._goal.objective, side): 2 * np.abs(halves[sides == side]).max(initial=0) for side in (1, -1)}

    def _can_retreat(self) -> bool:
        worked = {point for point, _, worked in self._tried if worked}
        return bool(worked) and self._centre not in worked

    def _fresh_seeds(self) -> Iterator[int]:
        for seed in self._seeds:
            if seed not in self._seeds_used:
                self._seeds_used.add(seed)
                yield seed

    def _terms(self, outputs: Outputs) -> Floats:
        """Return the cost, and the excess of each limited number: a limit on an array holds for each element's mean."""
        limited = {limit.output: outputs[limit.output] for limit in self._goal.limits}
        for name, values in limited.items():
            if np.shape(values) != self._sizes.setdefault(name, np.shape(values)) or np.size(values) > c.MOST_LIMITED:
                raise ProblemError(
                    f"the limit on {name!r} holds for the mean of each of its numbers, so it needs the same few in "
                    f"every simulation, and at most {c.MOST_LIMITED}; derive one from them, such as max({name})"
                )
        return np.hstack(
            [self._goal.cost(outputs), *(sign * (limited[name] - bound) for name, sign, bound in self._goal.limits)]
        )

    def _outputs(self, terms: Floats) -> Outputs:
        entries, at = {}, 1
        for name, sign, bound in self._goal.limits:
            values = bound + sign * terms[at : (at := at + math.prod(self._sizes[name]))]
            entries[name] = values if self._sizes[name] else float(values[0])
        return from_entries(entries | {self._goal.objective: self._goal.sign * float(terms[0])})

    @property
    def _quantile(self) -> float:
        return NormalDist().inv_cdf(self._confidence)
