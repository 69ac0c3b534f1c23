"""This module holds the load cases, operating points or experiments of each point. See docs/cases.md."""

import json
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.outputs import Outputs, entries_of, from_entries, joined
from agps.problem.reading import checks
from agps.text import only_match

MOST_CASES = 10_000
MOST_NUMBERS_OF_A_POINT = 100_000_000  # in the outputs of all its cases
CASE = "case"  # the parameter, placeholder and column that stand for it
NAME, ALL = "case.name", "case.*"  # what an evaluator's `uses` may name, beside single settings


class Case(Mapping[str, Any]):
    """A Case maps the names of one case's settings to their values, each a number or a text. It also has a `name`."""

    def __init__(self, name: str, settings: Mapping[str, Any]) -> None:
        self.name, self._settings = name, dict(settings)

    def __getitem__(self, setting: str) -> Any:
        return self._settings[setting]

    def __iter__(self) -> Iterator[str]:
        return iter(self._settings)

    def __len__(self) -> int:
        return len(self._settings)

    def __repr__(self) -> str:
        return f"Case({self.name!r}, {self._settings!r})"


def key_of(settings: Mapping[str, Any]) -> str:
    """Return a text that is equal for equal settings. 3.0 counts as 3, since a spreadsheet saves it so."""
    plain = {
        name: int(each) if isinstance(each, float) and each.is_integer() else each for name, each in settings.items()
    }
    return json.dumps(plain, sort_keys=True)


class Cases:
    """Cases holds a problem's cases, and knows which share a simulation. Without any, a point is one simulation."""

    def __init__(self, given: Sequence[tuple[str, Mapping[Any, Any]]] = ()) -> None:
        check_count(len(given))
        self.by_name: dict[str, Case] = {}
        for name, settings in given:
            if name in self.by_name:
                raise ProblemError(f"two cases are named {name!r}; give each its own name")
            self.by_name[name] = Case(name, dict(_read_setting(name, *each) for each in settings.items()))
        self.settings = list(dict.fromkeys(setting for case in self for setting in case))
        for case, setting in ((case, setting) for case in self for setting in self.settings if setting not in case):
            other = next(each.name for each in self if setting in each)
            raise ProblemError(
                f"the case {case.name!r} lacks the setting {setting!r}, which {other!r} has; give every case the "
                "same settings"
            )
        self.withheld: Collection[str] = ()
        """These are the settings that only derived values read."""
        self.narrow([ALL])

    def __iter__(self) -> Iterator[Case]:
        return iter(self.by_name.values())

    def __len__(self) -> int:
        return len(self.by_name)

    def narrow(self, used: Collection[str]) -> None:
        """Tell simulations apart by no more than the simulator reads. Cases that agree in that share one."""
        self.read = [
            each for each in [NAME, *self.settings] if each in used or (ALL in used and each not in self.withheld)
        ]
        self.keys = {case.name: key_of(self.read_of(case)) for case in self}
        self.by_key: dict[str, Case] = {}
        for case in self:
            self.by_key.setdefault(self.keys[case.name], case)

    def read_of(self, case: Case) -> dict[str, Any]:
        return {each: case.name if each == NAME else case[each] for each in self.read}

    def as_given(self, case: Case) -> Case:
        """Return the case as the simulator gets it."""
        return Case(case.name, {name: each for name, each in case.items() if name not in self.withheld})

    def identity(self) -> list[list[str]]:
        return [[case.name, key_of(case)] for case in self]

    def refuse_namesakes(self, taken: Mapping[str, str]) -> None:
        """Raise ProblemError if a setting has a name that is in use. `taken` says what each such name stands for."""
        for name in (each for each in self.settings if each in taken):
            raise ProblemError(f"{name!r} is both a setting of the cases and {taken[name]}; rename one of them")
        if self and CASE in (*taken, *self.settings):
            raise ProblemError(f"{CASE!r} stands for the case itself, so nothing else can have that name; rename it")

    def find(self, name: str) -> str | None:
        """Return the case that a table means by this name."""
        return name if name in self.by_name else only_match(name, self.by_name)

    def split(self, name: str) -> tuple[str | None, str]:
        """Return the case and the rest of a name such as "cruise.drag". The case is None if the name stands for all.

        The longest name of a case counts, so "1.5.lift" is of the case 1.5 and not of the case 1.
        """
        for dot in reversed([*re.finditer(r"\.", name)]):
            if name[: dot.start()] in self.by_name:
                return name[: dot.start()], name[dot.end() :]
        return None, name

    def names_in(self, formula: str) -> set[str]:
        """Return a formula's names such as "take-off.lift" or "2.drag", which would not be read as one name."""
        odd = sorted((name for name in self.by_name if not name.isidentifier()), key=len, reverse=True)
        pattern = rf"(?<![\w.])(?:{'|'.join(map(re.escape, odd))})\.(?![eE][-+]?\d)[^\W\d]\w*(?:\.\w+)*"
        return set(re.findall(pattern, formula)) if odd else set()

    def check_size(self, outputs: Outputs) -> None:
        """Raise ProblemError unless a point can hold so many numbers in each of its cases."""
        if (count := sum(map(np.size, outputs.values()))) * len(self) > MOST_NUMBERS_OF_A_POINT:
            raise ProblemError(
                f"a simulation gave {count:,} numbers, but the {len(self):,} cases of a point may have "
                f"{MOST_NUMBERS_OF_A_POINT:,} together; report fewer, such as only the greatest of an array"
            )

    def constant(self, name: str) -> Any:
        """Return a setting as an array over the cases, or one case's. Return None if the name is neither."""
        case, setting = self.split(name)
        if setting not in self.settings:
            return None
        return np.array([each[setting] for each in self]) if case is None else self.by_name[case][setting]

    def joined_names(self, outputs: Iterable[str]) -> list[str]:
        """Return the names of a point's outputs, given the names of each simulation's outputs."""
        return [*(names := list(outputs)), *(f"{case}.{name}" for case in self.by_name for name in names)]


def join(by_case: Mapping[str, Outputs]) -> Outputs:
    """Return a point's outputs: those that all cases have, as arrays in their order, and each case's under its name."""
    entries = {case: entries_of(outputs) for case, outputs in by_case.items()}
    shared = [name for name in next(iter(entries.values())) if all(name in each for each in entries.values())]
    whole = {name: joined([each[name] for each in entries.values()]) for name in shared}
    return from_entries(whole | {f"{case}.{name}": each[name] for case, each in entries.items() for name in each})


def check_count(count: int) -> None:
    if count > MOST_CASES:
        raise ProblemError(
            f"there are over {MOST_CASES:,} cases, which is the most; keep those that matter, or let one simulation "
            "work through several"
        )


def _read_setting(case: str, name: Any, value: Any) -> tuple[str, Any]:
    label = f"the setting {checks.text(f'the name of a setting of the case {case!r}', name)!r} of the case {case!r}"
    if isinstance(value := checks.bare(label, value), str):
        return name, str(value)
    if not checks.is_number(value):
        raise ProblemError(f"{label} is {checks.shown(value)}; give a number or a text")
    number = checks.number(label, value)
    return name, int(value) if isinstance(value, int | np.integer) else number
