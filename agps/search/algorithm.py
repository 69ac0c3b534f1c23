"""This is Polak and Wetter's Model GPS Algorithm 4.10 (2001), without I/O: it asks for trials and is told outcomes.

paper   here
x_k     state.incumbent
Δ_k     state.mesh.size
ε_k     state.level
ρ       state.schedule
γ_k     method.global_search
δ_k     method.local_directions
"""

import heapq
import math
import statistics
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from agps.errors import ProblemError
from agps.problem.aim import Aim
from agps.problem.coordinates.space import Space
from agps.problem.exact import Vector
from agps.problem.goals.goal import Goal
from agps.problem.precision import SLACK, Schedule, Setting
from agps.search import caveats
from agps.search import constants as c
from agps.search.discretization import final_error, final_errors
from agps.search.method import PatternSearch
from agps.search.model import estimates
from agps.search.model.loop import ModelSearch
from agps.search.model.poll import first_moves
from agps.search.outer_loop import OuterLoop
from agps.search.pattern.directions import read_base_directions, read_directions, with_stand_ins
from agps.search.pattern.geometry import Poll
from agps.search.pattern.mesh import Mesh
from agps.search.priors import PriorSample
from agps.search.protocol import OPTIMAL, SPENT, Answer, Ask, Findings, Iterate, Memory, Searcher, Status, Steps, Trial
from agps.search.state import AccuracyMet, Refine, Sample, State


class Task(NamedTuple):
    space: Space
    schedule: Schedule
    goal: Goal
    method: PatternSearch
    target: float | None = None


class Search(Searcher):
    """A Search is one run of Algorithm 4.10, from one start."""

    def __init__(self, task: Task, start: Vector, pinned: bool = False) -> None:
        space, schedule, goal, method, target = task
        directions = read_base_directions(method.directions, space.dimension) if space.dimension else []
        mesh = Mesh(directions, int(method.divider), int(method.first_exponent))
        self.state = State(space, schedule, mesh, goal, pinned)
        self.slack = math.inf
        """How much further the cost may plausibly fall: the rise in the last failed poll, and the last error."""
        self.resolution: dict[str, float] | None = None
        """By variable: how far the failed poll reached with which the search has ended."""
        self.reports: list[Iterate] = []
        self.ask = Ask(())
        self.status: Status | None = None
        self._method, self._target = method, target
        self._confirmed: Sample | None = None
        self._polled: list[Sample] = []  # in the last poll that failed
        self._checked_for_target: set[Setting] = set()
        self._begin(start)

    @property
    def best(self) -> Sample | None:
        """Return the best point at the last precision that gave a value."""
        state = self.state
        level = (
            state.level if state.level.champion or not state.iterates else state.levels[state.incumbent.trial.setting]
        )
        return self._confirmed or level.champion

    @property
    def leader(self) -> Trial | None:
        return self.best.trial if self.best else None

    @property
    def reused(self) -> int:
        return self.state.reused

    @property
    def estimates(self) -> tuple[float | None, float | None]:
        """Return what is left to gain, and the final precision's own error.

        A model that has seen no curvature yet may expect any gain at all. One that dwarfs the changes since the first
        steps is no estimate.
        """
        state, left = self.state, self.state.left_to_gain
        if left is not None and (best := self.best):
            first = (each for each in state.history[: state.space.dimension + 1] if each.outputs)
            changes = [abs(state.rank(each)[1] - state.rank(best)[1]) for each in first]
            left = float(left) if left <= c.MOST_EXPECTED * statistics.median_high(changes or [0]) else None
        return left, final_error(state)

    def findings(self, status: Status, memory: Memory) -> Findings:
        return self.findings_as_leader(status, memory, has_ended=self.status is not None)

    def findings_as_leader(self, status: Status, memory: Memory, has_ended: bool) -> Findings:
        """Return this search's findings as those of a whole run, which `has_ended` once all its searches have."""
        state, best, is_optimal = self.state, self.best, status in OPTIMAL
        is_judged = is_optimal or status in SPENT
        all_caveats = list(caveats.of_answer(state, memory.answers(), status)) if is_judged else []
        if best and has_ended:
            trial, outputs = best.trial, best.outputs or {}
        else:
            trial, outputs = memory.best_known(Answer(best.trial, best.outputs) if best else None)
        fit, objective = None, state.merit.goal.fit
        if objective and outputs and status is not Status.ABORTED:
            at_the_answer = is_optimal or (state.best and state.best.trial.x == trial.x)
            sensitivity = state.keep(ModelSearch).sensitivity() if at_the_answer else None
            fit = estimates.fit_of(state, sensitivity, trial, outputs, is_optimal)
        if fit and objective:
            all_caveats += estimates.caveats_about(objective, fit, outputs, is_optimal)
        resolution = self.resolution if has_ended else None
        found = Findings(trial, outputs, *self.estimates, all_caveats, fit=fit, resolution=resolution)
        has_multipliers = is_optimal and state.merit.goal.limits and state.keep(ModelSearch).has_multipliers
        prices = state.merit.goal.prices(state.merit.weighting[1:]) if has_multipliers else None
        return found._replace(limit_prices=prices, precision_errors=final_errors(state) if is_judged else None)

    def first_moves(self) -> Iterator[Trial]:
        if not (self.state.history or self.state.priors):
            yield from map(self.state.trial, first_moves(self.state))

    def last_checks(self) -> list[Trial]:
        return caveats.trials_to_confirm(self.state) if self.status in OPTIMAL else []

    def set_workers(self, workers: int, deterministic: bool) -> None:
        self.state.workers, self.state.deterministic = workers, deterministic

    def warm_start(self, priors: Sequence[PriorSample]) -> None:
        """Take in earlier results, before the first `tell`."""
        self.state.priors = priors

    def aim_at(self, aim: Aim) -> None:
        """Set the aim. A search that had ended under another accuracy goes on, if it makes estimates at all."""
        earlier, self.state.aim = self.state.aim, aim
        may_gain = self.status is Status.CONVERGED and aim.accuracy and self.state.left_to_gain is not None
        if (self.status is Status.ACCURACY_MET or may_gain) and aim.accuracy != earlier.accuracy:
            self._begin(self.state.incumbent.point)

    def tell(self, answer: Answer) -> None:
        try:
            self.ask = self._steps.send(answer)
        except StopIteration as end:
            self.status = end.value
        best = self.best
        if best and best.trial.setting == self.state.schedule.final and self._meets_target(best):
            self.status = Status.TARGET_MET

    def tell_late(self, answer: Answer) -> None:
        state, point = self.state, self.state.space.locate(answer.trial.x)
        is_its_own = point in state.space and state.space.x(point) == answer.trial.x
        if is_its_own and state.best and answer.trial.setting in state.levels and not state.sample_of(answer.trial):
            state.record(point, answer)

    def rejoin(self, x: Sequence[float], mesh_size: float, missed: Sequence[Answer]) -> None:
        """Go on from a point and a mesh size that an earlier run reached, with outcomes that this search has missed.

        At the first mesh size, all else is forgotten.
        """
        state = self.state
        if mesh_size >= 1:
            self.state = State(state.space, state.schedule, replace(state.mesh, refinements=0), state.merit.goal)
            self.state.aim, state = state.aim, self.state
        while state.mesh.ratio > mesh_size * SLACK:
            state.mesh = state.mesh.refined(1)
        state.learn(missed)
        point = state.space.locate(x)
        if point not in state.space:
            point = state.space.lattice.place(point.floats(), state.mesh.cells) or state.space.origin
        self._begin(point)

    def _begin(self, point: Vector) -> None:
        self._steps, self.status, self.slack, self.resolution = self._run(point), None, math.inf, None
        try:
            self.ask = next(self._steps)
        except StopIteration as end:
            self.status = end.value

    def _run(self, start: Vector) -> Steps[Status]:
        state, schedule = self.state, self.state.schedule
        state.enter_level(self._setting() if state.space.dimension else schedule.final)  # Step 0
        yield from state.evaluate([start])
        if state.best is None:
            return Status.PRECISION_FAILED if state.iterates else Status.START_FAILED
        state.iterates += [state.best] * (2 if state.iterates else 1)  # a jump is no pattern to follow
        if not state.space.dimension:
            return self._verdict(Poll([]), [])
        if state.priors and not state.iteration:
            yield from state.evaluate([state.priors[0].point])
            state.best = state.level.champion
            if state.improved:
                self._accept("global")

        outer = OuterLoop(state)
        while not (yield from self._target_confirmed()):
            outer.calibrate()
            verdict = yield from self._iterate()
            if isinstance(verdict, AccuracyMet):
                return Status.ACCURACY_MET
            if isinstance(verdict, Refine):
                self._skip_the_poll(verdict)
                outer.advance()
            elif verdict:  # Step 3, without a decrease
                if not self._on_last_mesh():
                    state.mesh = state.mesh.refined(self._method.increment_at(state))
                    outer.advance()
                elif not (yield from outer.try_again()):
                    self.resolution = self._reach_of_the_poll()
                    return verdict
            if not (yield from self._update_precision()):
                return Status.PRECISION_FAILED
        return Status.TARGET_MET

    def _iterate(self) -> Steps[Status | Refine | AccuracyMet | None]:
        """Make one iteration, and return None after a decrease.

        Otherwise return the global search's advice, or the status that the run would have if it ended here.
        """
        state = self.state
        advice = yield from self._global_search()  # Step 1
        if state.improved:
            self._accept("global")
            return None
        if isinstance(advice, Refine | AccuracyMet):
            return advice
        poll, cost = self._poll(), state.incumbent.cost
        polled = yield from state.evaluate(poll.points, below=cost if self._method.opportunistic else None)  # Step 2
        if state.improved:
            self._accept("local")
            return None
        rises = [sample.cost - cost for sample in polled if sample.cost < math.inf]
        self._accept(None, flat=2 * rises.count(0) > len(polled))
        self.slack, self._polled = statistics.median(rises or [0]), polled
        return self._verdict(poll, polled)

    def _skip_the_poll(self, advice: Refine) -> None:
        """Shrink the mesh on the global search's advice, as a start-up phase may finitely often (Remark 4.11)."""
        state = self.state
        state.best = advice.sample
        self._accept(None, polled=False)
        state.mesh, self.slack = state.mesh.refined(advice.divisions), c.SURPRISE * (state.left_to_gain or 0)

    def _global_search(self) -> Steps[object]:
        if self._method.global_search is None:
            return None
        steps = self._method.global_search(self.state)
        if not isinstance(steps, Generator):
            raise ProblemError("global_search must be a generator; try points with `yield from state.evaluate(points)`")
        return (yield from steps)

    def _poll(self) -> Poll:
        state, method = self.state, self._method
        directions = state.mesh.directions
        if method.local_directions:
            directions = read_directions("local_directions", method.local_directions(state), state.space.dimension)
        poll = state.geometry.poll(state.incumbent.point, directions, state.mesh, self._on_last_mesh())
        points = poll.points
        if order := method.poll_order:
            points = sorted(points, key=lambda point: order(state, point))
        return poll._replace(points=with_stand_ins(state, points, directions) if method.thrifty else points)

    def _on_last_mesh(self) -> bool:
        state = self.state
        return state.schedule.is_last(state.mesh.ratio) and state.level.setting == state.schedule.final

    def _verdict(self, poll: Poll, polled: list[Sample]) -> Status:
        if self.state.rank(self.best)[0]:
            return Status.INFEASIBLE
        if polled and all(sample.outputs is None for sample in polled):
            return Status.POLL_FAILED
        return Status.CONVERGED if poll.is_complete() else Status.POLL_INCOMPLETE

    def _reach_of_the_poll(self) -> dict[str, float]:
        space, centre = self.state.space, self.state.incumbent.trial.x
        reaches = np.abs(np.subtract([centre, *(each.trial.x for each in self._polled)], centre)).max(axis=0)
        return dict(zip(space.names, reaches.tolist(), strict=True))

    def _accept(self, found_by: Literal["global", "local"] | None, flat: bool = False, polled: bool = True) -> None:
        best = self.state.best
        assert best is not None
        assert best.outputs is not None
        self.state.iterates.append(best)
        size = self.state.mesh.ratio
        self.reports.append(Iterate(best.trial, best.outputs, size, found_by, polled, flat, *self.estimates))

    def _setting(self) -> Setting:
        eps = self._method.startup_eps(self.state)
        return self.state.schedule.at(self.state.mesh.ratio) if eps is None else Setting.of(eps)

    def _update_precision(self) -> Steps[bool]:
        """Set ε = ρ(Δ), and evaluate the incumbent again, since costs at different ε cannot be compared."""
        state, setting = self.state, self._setting()
        if setting == state.level.setting:
            return True
        earlier = state.level
        state.enter_level(setting)
        yield from state.evaluate([state.incumbent.point], ahead=self._poll_ahead())
        if state.best is None:
            others = (sample for sample in earlier.samples.values() if sample.outputs and sample is not state.incumbent)
            stand_ins = heapq.nsmallest(c.FALLBACK_POINTS, others, key=lambda sample: sample.cost)
            yield from state.evaluate([sample.point for sample in stand_ins], below=float("inf"))
        if state.best is not None:
            self.slack += abs(state.best.cost - state.incumbent.cost)
            state.iterates[-1] = state.best
        return state.best is not None

    def _poll_ahead(self) -> Iterator[Vector]:
        """Yield points for idle workers, lazily, so that one worker pays nothing. No user's map is called early."""
        if self._method.look_ahead:
            yield from self._method.look_ahead(self.state)
        elif self._method.local_directions is None:
            yield from self._poll().points

    def _meets_target(self, sample: Sample) -> bool:
        return self._target is not None and self.state.rank(sample) <= (0, self.state.merit.goal.sign * self._target)

    def _target_confirmed(self) -> Steps[bool]:
        """Tell whether a cost that meets the target does so at the final precision. Each level is checked once."""
        state, incumbent = self.state, self.state.incumbent
        if not self._meets_target(incumbent) or state.level.setting in self._checked_for_target:
            return False
        self._checked_for_target.add(state.level.setting)
        trial, outputs = yield Ask([Trial(incumbent.trial.x, state.schedule.final)])
        sample = Sample(incumbent.point, trial, outputs, state.merit(outputs))
        if self._meets_target(sample):
            self._confirmed = sample
        return self._confirmed is not None
