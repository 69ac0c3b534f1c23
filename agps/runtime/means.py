"""What a run on a random simulator says about its answer."""

from collections.abc import Iterator
from itertools import chain, islice

from agps.events import Evaluation
from agps.outputs import differing
from agps.runtime import endings
from agps.runtime.caveats import UNCONFIRMED, Caveat
from agps.runtime.ledger import Ledger, simulation_of
from agps.runtime.plan import Plan
from agps.runtime.summary import Findings
from agps.search.protocol import Status, Trial
from agps.search.replicated import ReplicatedSearch
from agps.search.replicated.measurement import Measurement

EARLY = 25_000  # simulations, among which the check of the seed is looked for


def explain(status: Status, plan: Plan, ledger: Ledger) -> str:
    if status is Status.ACCURACY_MET:
        return f"the accuracy of {plan.aim.accuracy} is met: at {_percent(plan)} confidence, less is left to gain"
    if status is Status.PRECISION_FAILED:
        return f"every replication of the answer failed; {endings.commonest_cause(ledger.history)}"
    return endings.explain(status, plan, ledger).replace("to go on", "for a better answer")


def findings_of(plan: Plan, ledger: Ledger, search: ReplicatedSearch, status: Status) -> Findings:
    measured, latest, confidence = search.measurement, search.latest, plan.replications.confidence
    left = latest.left_to_gain if latest else None
    if measured is None or measured.count < 2:
        if latest is None:
            return Findings(plan.start, {}, None, None, [])
        doubt = Caveat("the answer was not measured on fresh seeds, so its values are estimates, and may be too good")
        return Findings(latest.trial, latest.outputs, left, None, [doubt])
    unproven, is_flat = measured.unproven(plan.goal.limits, confidence), search.is_flat
    doubts = [*_of_the_seed(plan, ledger, search, measured), *_of_failures(ledger)]
    if not search.has_searched:
        doubts.append(
            Caveat("the budget or the time was too short to search, so this is hardly more than the start", True)
        )
    if unproven and not plan.goal.violation(measured.means):
        doubts.append(
            Caveat(
                f"the measurement does not show at {_percent(plan)} confidence that "
                f"{' and '.join(map(str, unproven))}, although its mean meets that. A larger budget goes on from here"
            )
        )
    is_spent = status in (Status.MAX_EVALUATIONS, Status.MAX_TIME)
    if is_spent and plan.aim.accuracy:
        doubts.append(Caveat(f"{UNCONFIRMED} {plan.aim.accuracy} could not be confirmed with so few replications"))
    success = not unproven and (status is Status.ACCURACY_MET or (is_spent and not plan.aim.accuracy))
    return Findings(
        measured.trial,
        measured.means,
        None if is_flat else left,
        None,
        doubts,
        intervals=measured.intervals(confidence),
        success=success and search.has_searched and not is_flat,
    )


def first_repetition(ledger: Ledger) -> tuple[Evaluation, Evaluation] | None:
    """Two simulations with one point and one seed, of this call or an earlier one."""
    seen: dict[Trial, Evaluation] = {}
    for each in islice(chain(ledger.past.evaluations.values(), ledger.history), EARLY):
        if each.status == "finished" and (first := seen.setdefault(simulation_of(each), each)) is not each:
            return first, each
    return None


def _of_the_seed(plan: Plan, ledger: Ledger, search: ReplicatedSearch, measured: Measurement) -> Iterator[Caveat]:
    if pair := first_repetition(ledger):
        first, again = (each.simulated for each in pair)
        if names := sorted(differing({name: first[name] for name in plan.needed_outputs if name in first}, again)):
            yield Caveat(
                f"the simulator draws its own random numbers: two runs with one seed gave different {names[0]!r}. The "
                "interval holds, but pass the seed to every generator, and the search will need far fewer runs",
                alarming=True,
            )
            return
    if search.is_flat:
        yield Caveat(
            "the cost was the same at every point and for every seed, so the search had nothing to go by. If it counts "
            "a rare event, start where that is common, or use a measure of how near it came",
            alarming=True,
        )
    elif not search.has_seen_noise and not measured.varies(plan.goal.outputs):
        yield Caveat(
            "the simulator ignores its seed: all seeds gave the same outputs, so the interval means nothing. Pass the "
            "seed to its random generator, or if it is not random, leave replications out",
            alarming=True,
        )


def _of_failures(ledger: Ledger) -> Iterator[Caveat]:
    """Those of some seeds may be just the bad days that the mean should count."""
    failed = [each for each in ledger.outcomes.values() if each.error]
    working = {each.x for each in ledger.outcomes.values() if not each.error}
    if by_seed := sum(each.x in working for each in failed):
        yield Caveat(f"{by_seed} replications failed at points where other seeds worked, and the means leave them out")
    elif failed:
        yield Caveat(f"{len(failed)} replications failed, which may hold the answer back")


def _percent(plan: Plan) -> str:
    return f"{100 * plan.replications.confidence:g}%"
