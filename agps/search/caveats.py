"""This module finds the caveats of an answer that the search itself takes for a success."""

from collections import Counter
from collections.abc import Iterator, Mapping

import numpy as np

from agps.outputs import sizes_of
from agps.problem.aim import Accuracy
from agps.problem.coordinates.scales import OPEN_BOUND
from agps.problem.precision import Setting
from agps.search.constants import CLOSE, KINKED, MOST_SAMPLES
from agps.search.discretization import final_error
from agps.search.evidence import Move, Smoothness, failures_downhill, scatter_on_grids, single_moves, smoothness
from agps.search.protocol import OPTIMAL, UNCONFIRMED, Caveat, Outputs, Status, Trial
from agps.search.state import Sample, State

MOST_CONFIRMED = 5  # variables that seem to have no effect; each costs a run at the final precision
FAINT = 1e-7  # a first step that changes the cost by this share is on the wrong scale
LEAST_STEP = 1e-3  # of the first: the longest that counts as a variable's least
NOISY = 0.03  # scatter, as a share of the rise over a first step
ROUGH = 1e-3  # the model's misfit, as a share of that or of the whole gain


def trials_to_confirm(state: State) -> list[Trial]:
    """Return trials that move each idle variable again at the answer, since it may have an effect only there."""
    return [] if _is_constant(state) else list(_idle_trials(state).values())


def of_answer(state: State, answers: Mapping[Trial, Outputs | None], status: Status) -> Iterator[Caveat]:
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
        if trial not in answers or _same(state, answers[trial], best.outputs):
            where = "at the start or at the answer" if trial in answers else "as far as the budget allowed a check"
            yield Caveat(
                f"{state.space.names[index]!r} has no effect, {where}, so its value means nothing. Check that the "
                "simulator reads it, and that its step is long enough"
            )
    yield from _short_arrays(state, answers, best.trial)
    unresolved = [*_faint_steps(state, best), *(_too_small_to_resolve(state, best) if finished else ())]
    yield from unresolved
    if finished and (count := failures_downhill(state, best)):
        yield Caveat(
            f"failures may hold the answer back: the cost falls towards {count} of the nearest points, which failed. "
            "Make the simulator work there, or start beyond them"
        )
    accuracy = state.aim.accuracy if state.space.lattice.continuous else None
    if status is Status.CONVERGED and state.left_to_gain is not None and accuracy:
        causes = "a kink, or noise such as that from too few printed digits"
        yield unconfirmed(accuracy, causes + ", or a percentage of a cost near zero" * accuracy.relative)
    if not unresolved:  # else the steps give no scale to judge by
        yield from _roughness(state, best, finished)


def unconfirmed(accuracy: Accuracy, causes: str) -> Caveat:
    return Caveat(f"{UNCONFIRMED} {accuracy} could not be confirmed. The cause may be {causes}")


def _short_arrays(state: State, answers: Mapping[Trial, Outputs | None], answer: Trial) -> Iterator[Caveat]:
    """Yield a caveat for each array that is shorter than usual at the answer.

    A solver that leaves out the rows at which it failed may make just that design look best. The search then dwells
    among the short ones, so the usual length is that of most results with another length. If all at the answer's
    precision are alike, the best point at the precision before stands in for the answer.
    """
    goal = state.merit.goal
    curves = [series for series in (goal.fit.series if goal.fit else ()) if series.along]
    discrete = [at for at, each in enumerate(state.space.variables) if each.spacing or each.values or each.choices]
    results = [(trial, outputs) for trial, outputs in answers.items() if outputs][::-1]
    results = [each for each in results if all(each[0].x[at] == answer.x[at] for at in discrete)]  # these may set it
    for name in sorted(goal.sources - {name for series in curves for name in series.outputs}):
        lengths: dict[Setting, Counter[int]] = {answer.setting: Counter()}
        for trial, outputs in results:
            lengths.setdefault(trial.setting, Counter())[sizes_of(outputs).get(name, 1)] += 1
        if setting := next((each for each, counts in lengths.items() if len(counts) > 1), None):
            best = min((outputs for trial, outputs in results if trial.setting == setting), key=goal.rank)
            del lengths[setting][own := sizes_of(best).get(name, 1)]
            usual, count = lengths[setting].most_common(1)[0]
            if own < usual and 2 * count > lengths[setting].total():
                yield Caveat(
                    f"{name!r} has only {own} of its usual {usual} numbers at the best point, which may be best just "
                    "because rows are missing. Make such a simulation fail, as with `rows` for a program's table",
                    alarming=True,
                )


def _same(state: State, these: Outputs | None, those: Outputs | None) -> bool:
    """Tell whether two results agree in all that the goal uses."""
    if not these or not those:
        return False
    return np.array_equal(state.merit.terms(these), state.merit.terms(those))


def _is_constant(state: State) -> bool:
    levels = [[each for each in level.samples.values() if each.outputs] for level in state.levels.values()]
    same = all(_same(state, each.outputs, samples[0].outputs) for samples in levels for each in samples)
    return same and max(map(len, levels), default=0) > state.space.dimension + 1


def _idle_trials(state: State) -> dict[int, Trial]:
    """Return a trial for each variable whose moves changed nothing: the answer, with that variable elsewhere."""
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
    """Yield a caveat for each variable whose guessed first step hardly changes the cost.

    With no `step`, a variable's scale is guessed from its bounds, or from a start that may stand for zero.
    """
    cost = state.rank(best)[1]
    for index, (move, *_) in single_moves(state).items():
        if 2 * np.abs((move.after.point - move.before.point).floats()).max() < 1:  # a warm start makes no first steps
            continue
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


def _too_small_to_resolve(state: State, best: Sample) -> Iterator[Caveat]:
    """Yield a caveat for each variable that ends by its bound of zero, where its least step changes the cost much."""
    cost, samples = state.rank(best)[1], [each for each in state.history[-MOST_SAMPLES:] if each.outputs]
    lowest = {setting: state.rank(level.champion)[1] for setting, level in state.levels.items()}
    places = np.array([each.trial.x for each in samples])
    rises = np.array([state.rank(each)[1] - lowest[each.trial.setting] for each in samples])
    nearest = np.argsort([np.abs((each.point - best.point).floats()).max(initial=0) for each in samples], kind="stable")
    for variable, step in state.space.first_steps():
        index, least = state.space.variables.index(variable), step * min(state.schedule.last_mesh_size, LEAST_STEP)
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
                "from there changes the cost by much of its size. Set log to true, or give bounds on its real scale",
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
    elif finished and not seen and (scatter := scatter_on_grids(state, best)):
        yield _noisy(scatter, "neighbouring points of the grids")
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
        return _noisy(seen.misfit, "points that are all but equal")
    return None


def _noisy(scatter: float, where: str) -> Caveat:
    return Caveat(
        f"the cost is noisy: it scatters by about {scatter:.2g} between {where}, so the answer is partly a lucky draw. "
        "If the simulator is random, give it a seed with `replications`; else make the final precision finer"
    )
