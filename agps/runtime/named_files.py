"""This module tracks the files that a case, level or choice names. Each belongs only to simulations that name it."""

import contextlib
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from agps.errors import EvaluationError
from agps.identity.files import File, whole_digest
from agps.runtime.plan import Plan
from agps.search.protocol import Trial
from agps.store.simulations import StoredSimulation

RESTLESS = File("")  # stands for a file that changed during a call, so that only a check can vouch for the results


class NamedFiles:
    """NamedFiles holds the paths and digests of the files that the simulations name. Every method blocks."""

    def __init__(self, evaluator: Any, plan: Plan, stored: Sequence[StoredSimulation]) -> None:
        self._evaluator, self._plan = evaluator, plan
        self._named: dict[object, dict[str, str]] = {}
        self.paths = {name: path for trial in self._each_kind() for name, path in self.of(trial).items()}
        """The paths include folders, which have no digest: a change in one is a reason to check the cache."""
        self.digests: dict[str, File] = {}
        for name, path in ((name, path) for name, path in self.paths.items() if os.path.isfile(path)):
            known = (File(*each.files[name]) for each in stored if each.files and name in each.files)
            with contextlib.suppress(OSError):  # the simulation will say so
                self.digests[name] = whole_digest(path, known)

    def of(self, trial: Trial) -> dict[str, str]:
        """Return the path of each file that this simulation names."""
        key = trial.case, trial.setting, self._plan.space.chosen(trial.x)
        if key not in self._named:
            self._named[key] = {}
            with contextlib.suppress(EvaluationError):
                self._named[key] = {name: os.path.abspath(path) for name, path in self._find(trial).items()}
        return self._named[key]

    def changed_since(self, stored: StoredSimulation) -> set[str]:
        recorded = {name: File(*each).digest for name, each in (stored.files or {}).items()}
        return {name for name, file in self.digests.items() if recorded.get(name) not in (None, "", file.digest)}

    def unknown_to(self, stored: StoredSimulation) -> list[str]:
        """Return the files that a stored simulation's results may have read in another state."""
        return [name for name in self.digests if stored.files is None or stored.files.get(name) == [*RESTLESS]]

    def enter(self, stored: StoredSimulation) -> None:
        """Record the files as they are now in a stored simulation, except those that it has in another state."""
        changed = self.changed_since(stored)
        stored.files = (stored.files or {}) | {
            name: [*each] for name, each in self.digests.items() if name not in changed
        }

    def note_changes(self, stored: StoredSimulation) -> None:
        """Mark the files that have changed in mid-run, because the user edited them or the simulator writes them."""
        for name, file in self.digests.items():
            with contextlib.suppress(OSError):
                if stored.files is not None and whole_digest(self.paths[name], [file]).digest != file.digest:
                    stored.files[name] = [*RESTLESS]

    def _find(self, trial: Trial) -> Mapping[str, Any]:
        plan, request = self._plan, self._plan.request(trial)
        if hook := getattr(self._evaluator, "named_files", None):
            return dict(hook(request))
        settings = [value for name, value in (request.case or {}).items() if name in plan.cases.read]
        precisions = request.eps.values() if isinstance(request.eps, Mapping) else [request.eps]
        given = *settings, *precisions, *request.variables.values(), *request.derived.values()
        texts = [os.fsdecode(each) for each in given if isinstance(each, str | os.PathLike)]
        return {text: text for text in texts if os.path.exists(text) and os.path.basename(text.rstrip("./"))}

    def _each_kind(self) -> Iterator[Trial]:
        """Yield the start in every case at every precision, and then with each choice in turn."""
        plan, schedule = self._plan, self._plan.schedule
        halvings = range(math.ceil(-math.log2(schedule.final_mesh_size)) + 1)
        for setting in dict.fromkeys(schedule.at(0.5**count) for count in halvings):
            yield from plan.simulations_of(plan.start._replace(setting=setting))
        first = plan.simulations_of(plan.start)[0]
        for at, choices in enumerate(plan.space.choices):
            yield from (first._replace(x=(*first.x[:at], float(n), *first.x[at + 1 :])) for n in range(len(choices)))
