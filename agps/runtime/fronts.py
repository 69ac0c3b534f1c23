"""What a run with several objectives says about its front."""

from collections.abc import Iterator, Sequence

from agps.events import FrontMark, RunEnded
from agps.outputs import Outputs
from agps.problem.goals.trade_off import TradeOff, share_of
from agps.runtime.caveats import UNCONFIRMED, Caveat
from agps.runtime.ledger import Ledger
from agps.runtime.plan import Plan
from agps.search.front import FrontSearch
from agps.search.protocol import OPTIMAL, Answer, Status, Trial

Front = Sequence[tuple[Trial, Outputs]]


def marks(plan: Plan, front: Front) -> tuple[FrontMark, ...]:
    names = [name for name, _ in plan.goal.objectives] if isinstance(plan.goal, TradeOff) else []
    return tuple(FrontMark(trial.x, tuple(outputs[name] for name in names)) for trial, outputs in front)


def explain(plan: Plan) -> str:
    accuracy = f"{100 * share_of(plan.aim):g}%"
    return f"the front is complete: no point of it was found to improve by over {accuracy} of the objectives' ranges"


def found(ledger: Ledger, search: FrontSearch, status: Status) -> Front:
    """A run that is cut short also uses the results of its unfinished round."""
    if search.status is None and status is not Status.ABORTED:  # else the search may be busy in its thread
        known = ((trial, ledger.outcomes.get(trial)) for trial in search.ask.needed)
        search.cut_short([Answer(trial, each.outputs) for trial, each in known if each and each.cost is not None])
    return search.results


def stored(ledger: Ledger, end: RunEnded, best: Trial) -> Front:
    """Of an earlier call. A point whose record is damaged is left out."""
    known = {each.x: each.outputs for each in ledger.finished_at(best.setting)}
    return [(Trial(mark.x, best.setting), known[mark.x]) for mark in end.front if mark.x in known]


def doubts(plan: Plan, search: FrontSearch, status: Status) -> Iterator[Caveat]:
    archive, best = search.archive, search.best
    if not search.front or best is None:
        return
    if best.trial.setting != plan.schedule.final:
        yield Caveat("the front was not simulated at the final precision, so its values and limits are only rough")
    if status not in OPTIMAL:
        return
    costs = archive.costs(archive.at(plan.schedule.first))
    flat = [name for (name, _), each in zip(archive.goal.objectives, costs.T, strict=True) if len(set(each)) == 1]
    if flat and len(costs) > 1:
        yield Caveat(
            f"the objective {flat[0]!r} was the same at every point. Check that the simulator reads the variables",
            alarming=True,
        )
    elif len(search.front) == 1 and len(costs) > 1:
        yield Caveat("the front is a single point, so the objectives seem not to conflict. Check `maximize`")
    if search.unsettled and plan.aim.accuracy:
        yield Caveat(
            f"{UNCONFIRMED} {plan.aim.accuracy} could not be confirmed: the last steps did not gain what was expected. "
            "The cause may be a kink, failed points, or noise at the final precision"
        )
