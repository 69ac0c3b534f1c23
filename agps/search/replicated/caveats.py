"""This module holds the caveats of a random simulator's measured answer."""

from collections.abc import Iterator, Mapping

from agps.problem.goals.goal import Goal
from agps.search.protocol import Caveat, Outputs, Trial
from agps.search.replicated.measurement import Measurement

UNMEASURED = Caveat("the answer was not measured on fresh seeds, so its values are estimates, and may be too good")
UNSEARCHED = Caveat("the budget or the time was too short to search, so this is hardly more than the start", True)
FLAT = Caveat(
    "the cost was the same at every point and for every seed, so the search had nothing to go by. If it counts "
    "a rare event, start where that is common, or use a measure of how near it came",
    alarming=True,
)
SEED_IGNORED = Caveat(
    "the simulator ignores its seed: all seeds gave the same outputs, so the interval means nothing. Pass the "
    "seed to its random generator, or if it is not random, leave replications out",
    alarming=True,
)


def of_failures(answers: Mapping[Trial, Outputs | None]) -> Iterator[Caveat]:
    """Yield a caveat about failed replications, which may be just the bad days that the mean should count."""
    failed = [trial for trial, outputs in answers.items() if not outputs]
    working = {trial.x for trial, outputs in answers.items() if outputs}
    if by_seed := sum(each.x in working for each in failed):
        yield Caveat(f"{by_seed} replications failed at points where other seeds worked, and the means leave them out")
    elif failed:
        yield Caveat(f"{len(failed)} replications failed, which may hold the answer back")


def of_limits(goal: Goal, measured: Measurement, confidence: float) -> Iterator[Caveat]:
    if (unproven := measured.unproven(goal.limits, confidence)) and not goal.violation(measured.means):
        yield Caveat(
            f"the measurement does not show at {100 * confidence:g}% confidence that "
            f"{' and '.join(map(str, unproven))}, although its mean meets that. A larger budget goes on from here"
        )
