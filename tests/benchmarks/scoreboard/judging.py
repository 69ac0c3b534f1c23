"""A family's runs beside its baseline and its peers. Runs are paired by their names."""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import binomtest, t

CONFIDENCE = 0.95
DEARER = 1.1  # a ratio counts as a loss if all of its interval lies above this
RARE = 0.02  # and a change in a count, if it would arise by chance less often than this


class Ratio(NamedTuple):
    """A geometric mean, with its confidence interval."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, ratios):
        logs = np.log(ratios)
        if len(logs) < 2:
            return cls(math.exp(logs[0]) if len(logs) else math.nan, 0.0, math.inf)
        reach = t.ppf((1 + CONFIDENCE) / 2, len(logs) - 1) * logs.std(ddof=1) / math.sqrt(len(logs))
        return cls(*np.exp(logs.mean() + np.array([0, -reach, reach])))


def pairs_of(ours, theirs):
    return [(row, theirs[name]) for name, row in ours.items() if name in theirs]


def ratio(ours, theirs):
    """Our score over theirs, on the runs that both have solved."""
    return Ratio.of([own.score / other.score for own, other in pairs_of(ours, theirs) if own.solved and other.solved])


def is_less_right(ours, theirs):
    """Whether it solves clearly fewer runs, or has clearly more false successes, by the sign test."""
    for is_bad in (lambda row: not row.solved, lambda row: row.false):
        changes = [is_bad(own) for own, other in pairs_of(ours, theirs) if is_bad(own) != is_bad(other)]
        if changes and binomtest(sum(changes), len(changes), alternative="greater").pvalue < RARE:
            return True
    return False


def is_clearly_worse(ours, theirs):
    """A true answer comes before a saving, so runs that are clearly more often right may cost more."""
    return is_less_right(ours, theirs) or (ratio(ours, theirs).low > DEARER and not is_less_right(theirs, ours))


def is_better(ours, theirs):
    if is_less_right(ours, theirs) != is_less_right(theirs, ours):
        return is_less_right(theirs, ours)
    return ratio(ours, theirs).mean <= 1


def best_peers(peers):
    """For each run, the name and the row of the cheapest peer that has solved it, or else of the cheapest."""
    names = dict.fromkeys(name for rows in peers.values() for name in rows)
    rivals = {name: [(peer, rows[name]) for peer, rows in peers.items() if name in rows] for name in names}
    return {name: min(each, key=lambda rival: (not rival[1].solved, rival[1].score)) for name, each in rivals.items()}


def saving(ours, peers):
    """The best peer's score over ours, on the runs that we have solved."""
    best = {name: row for name, (_, row) in best_peers(peers).items()}
    return Ratio.of([other.score / own.score for own, other in pairs_of(ours, best) if own.solved])
