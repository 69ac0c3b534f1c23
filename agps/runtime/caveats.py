"""Reasons to doubt an answer that the search itself takes for a success."""

import statistics
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from agps.events import Fit, RunEnded
from agps.outputs import differing, sizes_of
from agps.problem.coordinates.scales import OPEN_BOUND
from agps.problem.goals.governing import is_active
from agps.problem.goals.least_squares import LeastSquares
from agps.problem.precision import Setting
from agps.runtime import estimates
from agps.runtime.ledger import Ledger
from agps.runtime.plan import Plan
from agps.search.constants import CLOSE, KINKED, MOST_SAMPLES, SAFETY
from agps.search.discretization import final_error
from agps.search.evidence import Move, Smoothness, failures_downhill, single_moves, smoothness
from agps.search.protocol import OPTIMAL, Outputs, Status, Trial
from agps.search.state import Sample, State

MOST_CONFIRMED = 5  # variables that seem to have no effect; each costs a run at the final precision
FAINT = 1e-7  # a first step that changes the cost by this share is on the wrong scale
LEAST_STEP = 1e-3  # of the first: the longest that counts as a variable's least
NOISY = 0.03  # scatter, as a share of the rise over a first step
ROUGH = 1e-3  # the model's misfit, as a share of that or of the whole gain
CONTRADICTION = 4.0  # the factor between the speedup that was assumed and that which was seen
TOO_BRIEF = 0.02  # seconds in which the overhead hides the simulation
MOST_NAMED = 4  # cases
UNCONFIRMED = "the accuracy of"


class Caveat(NamedTuple):
    text: str
    alarming: bool = False  # it is also raised as a warning


def trials_to_confirm(state: State) -> list[Trial]:
    """A variable may have had no effect at the start only, so it is moved once more, at the answer."""
    return [] if _is_constant(state) else list(_idle_trials(state).values())


def of_answer(plan: Plan, ledger: Ledger, state: State, status: Status) -> Iterator[Caveat]:
    best, finished = state.level.champion, status in OPTIMAL
    if best is None or best.outputs is None:
        return
    if _is_constant(state):
        yield Caveat(
            "the cost is flat: it was the same at every point, so nothing was optimized. Check that the simulator "
            "reads the variables, that the steps are long enough, and that the start is not on a penalty plateau",
            alarming=True,
        )
        return
    for index, trial in _idle_trials(state).items() if finished else ():
        if (outcome := ledger.outcomes.get(trial)) is None or _same(state, outcome.outputs, best.outputs):
            where = "at the start or at the answer" if outcome else "as far as the budget allowed a check"
            yield Caveat(
                f"{plan.space.names[index]!r} has no effect, {where}, so its value means nothing. Check that the "
                "simulator reads it, and that its step is long enough"
            )
    yield from _short_arrays(plan, ledger, best.trial)
    yield from _alike_cases(plan, best.outputs) if plan.cases else ()
    unresolved = [*_faint_steps(state, best), *(_too_small_to_resolve(plan, state, best) if finished else ())]
    yield from unresolved
    if finished and (count := failures_downhill(state, best)):
        yield Caveat(
            f"failures may hold the answer back: the cost falls towards {count} of the nearest points, which failed. "
            "Make the simulator work there, or start beyond them"
        )
    if status is Status.CONVERGED and state.left_to_gain is not None:
        is_relative = plan.aim.accuracy is not None and plan.aim.accuracy.relative
        causes = "a kink, or noise such as that from too few printed digits"
        yield from _unconfirmed(plan, causes + ", or a percentage of a cost near zero" * is_relative)
    if not unresolved:  # else the steps give no scale to judge by
        yield from _roughness(state, best, finished)


def of_stored_answer(plan: Plan, end: RunEnded) -> Iterator[Caveat]:
    """What was said then, but of the accuracy that is asked for now."""
    others = [text for text in end.caveats if not text.startswith(UNCONFIRMED)]
    yield from map(Caveat, others)
    if end.status == Status.CONVERGED and plan.method.name == "model" and not vouches(end, plan):
        yield from _unconfirmed(plan, "a run that had ended before; a smaller tol makes it go on")


def vouches(end: RunEnded, plan: Plan) -> bool:
    """Whether a converged run's own estimate shows today's accuracy. A stored one may omit the room to a limit."""
    accuracy, left = plan.aim.accuracy, end.left_to_gain
    if accuracy is None or left is None or end.caveats or plan.goal.limits:
        return False
    return SAFETY * left < accuracy.of(end.cost)


def _unconfirmed(plan: Plan, causes: str) -> Iterator[Caveat]:
    if plan.aim.accuracy and plan.space.lattice.continuous:
        yield Caveat(f"{UNCONFIRMED} {plan.aim.accuracy} could not be confirmed. The cause may be {causes}")


def of_aim(plan: Plan, ledger: Ledger, cost: float, error: float | None) -> Iterator[Caveat]:
    """Where the run has contradicted `accuracy` or `speedup`."""
    accuracy, given, schedule = plan.aim.accuracy, plan.aim.speedup, plan.schedule
    if accuracy and error and error > accuracy.of(cost):
        yield Caveat(
            f"the final precision's own error, about {error:.2g}, is larger than the accuracy of {accuracy}; "
            "make the final precision finer, or ask for less",
            alarming=True,
        )
    if plan.method.name != "model" or plan.replications or schedule.first == schedule.final:
        return
    coarsest, final = (_usual_seconds(ledger, setting) for setting in (schedule.first, schedule.final))
    if min(coarsest, final) > 0 and max(coarsest, final) > TOO_BRIEF:
        assumed, seen = given or schedule.assumed_speedup, max(final / coarsest, 1)
        if not 1 / CONTRADICTION < seen / assumed < CONTRADICTION:
            yield Caveat(
                f"a run at the final precision took {seen:.3g} times as long as one at the coarsest, where the search "
                f"assumed {assumed:.3g}; give speedup={float(f'{seen:.2g}'):g} to save work next time",
                alarming=given is not None,
            )


def of_fit(objective: LeastSquares | None, fit: Fit | None, finished: bool) -> Iterator[Caveat]:
    if objective and fit and finished:
        yield from map(Caveat, estimates.misfits(objective, fit))
    if fit and fit.undetermined:
        yield Caveat(
            f"the data do not determine {', '.join(map(repr, fit.undetermined))}: other values fit as well. Fix one "
            "with equal bounds, or measure something that depends on it"
        )


def of_cases(plan: Plan, governing: Mapping[str, str], outputs: Outputs) -> Iterator[Caveat]:
    """Several cases may hold one limit, each at another place."""
    held = []
    for limit in (each for each in plan.goal.limits if each.output in governing and is_active(each, outputs)):
        own = {case: limit._replace(output=f"{case}.{limit.output}") for case in plan.cases.by_name}
        near = (case for case, each in own.items() if each.output in outputs and is_active(each, outputs))
        first, *others = map(repr, dict.fromkeys([governing[limit.output], *near]))
        listed = ", ".join(others[:MOST_NAMED]) + ", ..." * (len(others) > MOST_NAMED)
        held.append(f"the case {first} governs the limit {limit}" + f", with {listed} close behind" * bool(others))
    if held:
        yield Caveat("; ".join(held))


def _alike_cases(plan: Plan, outputs: Outputs) -> Iterator[Caveat]:
    first, *others = (case.name for case in plan.cases.by_key.values())
    names = [name for name in plan.needed_outputs if name in outputs]
    own = {name: outputs[f"{first}.{name}"] for name in names}
    if (
        names
        and others
        and not any(differing(own, {name: outputs[f"{case}.{name}"] for name in names}) for case in others)
    ):
        yield Caveat(
            "all the cases gave the same outputs. Check that the simulator reads their settings", alarming=True
        )


def of_units(plan: Plan, units: Mapping[str, str]) -> Iterator[Caveat]:
    for name in sorted(units.keys() & {limit.output for limit in plan.goal.limits}):
        yield Caveat(f"the limit on {name!r} was taken to be in its unit, {units[name]}")


def too_coarse(plan: Plan, best: Trial) -> str | None:
    """Generous bounds make long steps, which may never come down to the size of the start."""
    if best.x != plan.start.x:
        return None
    for variable, step in plan.space.first_steps():
        last_step = step * plan.schedule.last_mesh_size
        if variable.step is None and variable.start not in (0, *variable.bounds) and last_step > abs(variable.start):
            return (
                f"nothing better than x0 was found, but even the last step of {variable.name!r} was {last_step:g}, "
                f"more than its start {variable.start:g}; give it a smaller step, or tighter bounds"
            )
    return None


def _short_arrays(plan: Plan, ledger: Ledger, answer: Trial) -> Iterator[Caveat]:
    """A solver that leaves out the rows at which it failed may make just that design look best.

    The search then dwells among the short ones, so the usual length is that of most results with another length. If
    all at the answer's precision are alike, the best point at the precision before stands in for the answer.
    """
    curves = [series for series in (plan.goal.fit.series if plan.goal.fit else ()) if series.along]
    discrete = [at for at, each in enumerate(plan.space.variables) if each.spacing or each.values or each.choices]
    results = [(trial, each.outputs) for trial, each in reversed(ledger.outcomes.items()) if each.outputs]
    results = [each for each in results if all(each[0].x[at] == answer.x[at] for at in discrete)]  # these may set it
    for name in sorted(plan.goal.sources - {name for series in curves for name in series.outputs}):
        lengths: dict[Setting, Counter[int]] = {answer.setting: Counter()}
        for trial, outputs in results:
            lengths.setdefault(trial.setting, Counter())[sizes_of(outputs).get(name, 1)] += 1
        if setting := next((each for each, counts in lengths.items() if len(counts) > 1), None):
            best = min((outputs for trial, outputs in results if trial.setting == setting), key=plan.goal.rank)
            del lengths[setting][own := sizes_of(best).get(name, 1)]
            usual, count = lengths[setting].most_common(1)[0]
            if own < usual and 2 * count > lengths[setting].total():
                yield Caveat(
                    f"{name!r} has only {own} of its usual {usual} numbers at the best point, which may be best just "
                    "because rows are missing. Make such a simulation fail, as with `rows` for a program's table",
                    alarming=True,
                )


def _usual_seconds(ledger: Ledger, setting: Setting) -> float:
    known = (each for trial, each in ledger.outcomes.items() if trial.setting == setting and each.cost is not None)
    return statistics.median([each.duration for each in known] or [0])


def _same(state: State, these: Outputs | None, those: Outputs | None) -> bool:
    """In all that the goal uses."""
    if not these or not those:
        return False
    return np.array_equal(state.merit.terms(these), state.merit.terms(those))


def _is_constant(state: State) -> bool:
    levels = [[each for each in level.samples.values() if each.outputs] for level in state.levels.values()]
    same = all(_same(state, each.outputs, samples[0].outputs) for samples in levels for each in samples)
    return same and max(map(len, levels), default=0) > state.space.dimension + 1


def _idle_trials(state: State) -> dict[int, Trial]:
    """For each variable whose moves changed nothing: the answer with that variable elsewhere."""
    best = state.level.champion
    trials: dict[int, Trial] = {}
    for index, moves in single_moves(state).items():
        if best and all(_same(state, move.before.outputs, move.after.outputs) for move in moves):
            x = list(best.trial.x)
            x[index] = max((each.trial.x[index] for each in moves[0]), key=lambda value: abs(value - x[index]))
            if len(trials) < MOST_CONFIRMED and state.space.locate(x) in state.space:
                trials[index] = Trial(tuple(x), best.trial.setting)
    return trials


def _faint_steps(state: State, best: Sample) -> Iterator[Caveat]:
    """With no step, a variable's scale is guessed from its bounds, or from a start that may stand for zero."""
    cost = state.rank(best)[1]
    for index, (move, *_) in single_moves(state).items():
        variable, change = state.space.variables[index], _change(state, move)
        unbounded = max(map(abs, variable.bounds)) >= OPEN_BOUND
        if (
            variable.step is None
            and not variable.log
            and 0 < change < FAINT * min(abs(cost), abs(state.rank(move.before)[1] - cost))
        ):
            step = abs(move.after.trial.x[index] - move.before.trial.x[index])
            yield Caveat(
                f"{variable.name!r} may never have been resolved: its step of {step:.2g}, a tenth of its "
                f"{'start' if unbounded else 'range'}, changes the cost by only {change:.2g}. Give it a step or bounds "
                "on its real scale",
                alarming=unbounded,
            )


def _too_small_to_resolve(plan: Plan, state: State, best: Sample) -> Iterator[Caveat]:
    """A variable that ends by its bound of zero, where the least step changes the cost by much of its size."""
    cost, samples = state.rank(best)[1], [each for each in state.history[-MOST_SAMPLES:] if each.outputs]
    lowest = {setting: state.rank(level.champion)[1] for setting, level in state.levels.items()}
    places = np.array([each.trial.x for each in samples])
    rises = np.array([state.rank(each)[1] - lowest[each.trial.setting] for each in samples])
    nearest = np.argsort([np.abs((each.point - best.point).floats()).max(initial=0) for each in samples], kind="stable")
    for variable, step in plan.space.first_steps():
        index, least = plan.space.variables.index(variable), step * min(plan.schedule.last_mesh_size, LEAST_STEP)
        values, value = np.abs(places[:, index]), abs(best.trial.x[index])
        # The best point of a coarser precision shows no rise, and a distant one may show that of other variables.
        sides = [nearest[(side & (rises > 0))[nearest]][:1] for side in (values > 2 * value, 2 * values < value)]
        beyond = np.concatenate(sides)
        if 0 not in variable.bounds or variable.spacing or value > 10 * least or not len(beyond):
            continue
        others = rises[nearest[values[nearest] == value][: state.space.dimension + 1]]
        is_no_zero = abs(cost) > max(np.abs(others).max(initial=0), state.accuracy_at(cost))
        change = np.max(rises[beyond] * np.minimum(least / np.abs(values[beyond] - value), 1))
        if is_no_zero and change > abs(cost) / 10:
            yield Caveat(
                f"{variable.name!r} may never have been resolved: it ends at {value:.2g}, and a step of {least:.2g} "
                "from there changes the cost by much of its size. Give it log=True, or bounds on its real scale",
                alarming=True,
            )


def _change(state: State, move: Move) -> float:
    before, after = (state.merit.terms(each.outputs or {}) for each in move)
    return float(np.abs(after - before).max())


def _roughness(state: State, best: Sample, finished: bool) -> Iterator[Caveat]:
    seen = smoothness(state, best, state.merit.weighting)
    gain = abs(state.rank(state.iterates[0])[1] - state.rank(best)[1]) if seen and state.iterates else 0.0
    matters = seen and seen.rises.max() > ROUGH**2 * gain  # steps of a variable with no effect give no scale
    if seen and matters and seen.spacing < CLOSE and (caveat := _jump_or_noise(seen)):
        yield caveat
    elif finished and (state.is_kinked or (seen and seen.spacing < CLOSE / 10 and seen.is_kinked(final_error(state)))):
        yield Caveat(
            "the cost or a limited output seems to have a kink here, along which there may be better points. If it is "
            "a maximum, return its parts and take max in derived; else check that enough digits are printed, and that "
            "no step is far too long for its variable"
        )
    elif finished and seen and state.misfit > ROUGH * max(seen.scale, gain):
        yield Caveat(
            f"no smooth model fits the last samples to better than {state.misfit:.2g}, so a kink or noise may hide "
            "better points. If an output is a maximum, return its parts and take max in derived"
        )


def _jump_or_noise(seen: Smoothness) -> Caveat | None:
    highest, usual = seen.rises.max(), np.quantile(np.abs(seen.rises[1:]), 0.25)
    if max(seen.scale, min(30 * seen.scale, 1e3 * usual)) < highest < 1e3 * seen.misfit:  # else it is a steep slope
        return Caveat(
            f"the cost jumps by {highest:.2g} right beside the answer, and such an edge is hard to follow. If "
            "that is a penalty, report the output and limit it with an OutputConstraint instead",
            alarming=True,
        )
    if seen.misfit > NOISY * seen.scale and (seen.growth or 0) < KINKED[0]:
        return Caveat(
            f"the cost is noisy: it scatters by about {seen.misfit:.2g} between points that are all but equal, so the "
            "answer is partly a lucky draw. If the simulator is random, give it a seed with `replications`; else make "
            "the final precision finer"
        )
    return None
