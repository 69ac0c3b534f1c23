"""An Entrant is one descent of an exploration: a local search, paused whenever it asks for more than is allowed."""

import math
from collections.abc import Iterable, Iterator

from agps.search.protocol import Answer, Ask, Iterate, Searcher, Steps, Trial


class Entrant:
    def __init__(self, search: Searcher, start: Trial, number: int) -> None:
        self.search, self.number = search, number
        self.best = start
        """Its best point, at the finest precision at which it has been judged."""
        self.rung = 0
        self.hits = 1
        """The starts that have led to its basin. 0 once it has joined another."""
        self.left = math.inf
        """What it may still gain at its precision, by its latest estimate."""
        self.shift = 0.0
        """By how much its cost changed at the last change of precision."""
        self.is_running = self.is_polished = self.is_varied = False
        self.tested: dict[int, float] = {}
        """By another's number: the distance at which a hill was last found between them."""

    def join(self, other: "Entrant") -> None:
        other.hits, self.hits = other.hits + self.hits, 0

    def take(self, answer: Answer) -> list[Iterate]:
        """Tell the entrant's search an answer, and return the reports that this brings."""
        self.search.tell(answer)
        reports = [each._replace(start=self.number) for each in self.search.reports]
        self.search.reports.clear()
        return reports


def side_by_side(pieces: Iterable[Steps[None] | None], lanes: "Lanes") -> Steps[None]:
    """Run up to `lanes.count` pieces at once. A None among them means that the next must wait until one has ended."""
    waiting: Iterator[Steps[None] | None] = iter(pieces)
    asks: dict[Steps[None], Ask] = {}
    is_due = True
    while True:
        while is_due and len(asks) < lanes.count and (steps := next(waiting, None)):
            lanes.busy = len(asks) + 1
            if ask := next(steps, None):
                asks[steps] = ask
        if not asks:
            return
        lanes.busy, is_due = len(asks), len(asks) >= lanes.count
        needed = dict.fromkeys(
            [*(ask.needed[0] for ask in asks.values()), *(each for ask in asks.values() for each in ask.needed)]
        )
        answer = yield Ask(list(needed), [trial for ask in asks.values() for trial in ask.ahead])
        for steps in [steps for steps, ask in asks.items() if answer.trial in ask.needed]:
            del asks[steps]  # so that they take turns
            try:
                asks[steps] = steps.send(answer)
            except StopIteration:
                is_due = True


class Lanes:
    """Lanes holds how many descents may run at once, and how many do."""

    count = busy = 1
