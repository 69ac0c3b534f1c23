"""A plan holds the arguments of `optimize`, checked and put in one form."""

from agps.options import Options
from agps.problem.aim import Aim
from agps.problem.precision import Setting
from agps.processes import Cancellation
from agps.runtime.formulation import Formulation
from agps.runtime.kinds import Optimum, kind_of
from agps.runtime.known import read_known
from agps.search.methods import read_method
from agps.search.protocol import Searcher


class Plan(Formulation):
    """A Plan is a problem with its kind and method, and the results that it may learn from."""

    points = 0  # of a sweep
    is_by_hand = False

    def __init__(self, options: Options, kind: type[Optimum] | None = None) -> None:
        aim, method = Aim.read(options.accuracy, options.speedup), read_method(options.method)
        super().__init__(options)
        self.kind = (kind or kind_of(self))(self, method, aim)
        self.known = read_known(options.known, self, Cancellation.current().check)
        self.warnings += self.known.notes
        self.files += filter(None, [self.known.path and self.known.path.resolve()])

    def staffing(self, workers: int, deterministic: bool) -> tuple[int, bool]:
        """Return how many points a search is to offer at once, and whether it must keep to a lone worker's path.

        If one point fills the workers, guesses would only be in its way. But the next point of a poll can begin
        while its last cases end.
        """
        points = round(workers / self.simulations_per_point)
        return (points, deterministic) if points > 1 else (min(workers, 2), deterministic or workers > 1)

    def price(self, setting: Setting) -> float:
        """Return the work of a whole point at this setting, in runs at the final precision."""
        return self.schedule.price(setting, self.options.speedup)

    def search(self) -> Searcher:
        self.check_objectives()
        return self.kind.search()
