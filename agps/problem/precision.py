"""This module holds the precision rules: the paper's ρ, which ties ε to the mesh size. Mesh sizes are ratios Δ/Δ₀."""

import functools
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.reading import checks
from agps.problem.reading.labels import by_label

Eps = Any
"""An Eps is the precision that the evaluator is given: a number, one of the Levels, a dict of those, or None."""

SLACK = 1 + 1e-9  # a mesh size that meets a threshold must not miss it by rounding


@dataclass(frozen=True)
class Precision:
    """A Precision tightens a number, such as a solver's tolerance, from `initial` to `final` as the search closes in.

    The rule is eps = max(final, initial * (Δ/Δ₀) ** order), where Δ/Δ₀ is the mesh size as a share of the first.
    If the simulator's error behaves like eps ** error_order, the theory needs order * error_order > 1.
    """

    initial: float
    final: float
    order: float = 2
    _: KW_ONLY
    error_order: float = 1

    def __post_init__(self) -> None:
        for name in ("initial", "final", "order", "error_order"):
            checks.bare_fields(self, "the precision", name)
            checks.positive(f"{name} of the precision", getattr(self, name))
        if self.final > self.initial:
            raise ProblemError(
                f"the precision's final {self.final} is looser than its initial {self.initial}; swap them, "
                "or list levels for a setting that grows as it gets finer"
            )

    def __call__(self, mesh_size: float) -> float:
        if mesh_size <= self.final_mesh_size * SLACK:
            return float(self.final)
        # Twelve digits keep a last-bit difference between machines out of the cache key.
        return float(f"{self.initial * mesh_size**self.order:.12g}") if mesh_size < 1 else float(self.initial)

    @property
    def final_mesh_size(self) -> float:
        return float((self.final / self.initial) ** (1 / self.order))


@dataclass(frozen=True)
class Levels:
    """Levels lists a simulator's settings from coarse to fine, such as cell counts or the names of meshes.

    The next level is taken each time the search's mesh size has shrunk by the factor `shrink`.
    """

    levels: Sequence[Eps]
    _: KW_ONLY
    shrink: float = 4

    def __post_init__(self) -> None:
        levels = tuple(map(_bare, checks.sequence("levels", self.levels, "a list of settings from coarse to fine")))
        object.__setattr__(self, "levels", levels)
        checks.bare_fields(self, "the levels", "shrink")
        if not levels:
            raise ProblemError("levels is empty; give at least one setting")
        if len({Setting.of(level) for level in levels}) < len(levels):
            raise ProblemError(f"levels is {checks.shown(levels)}, which repeats a setting; give each once")
        if checks.number("shrink", self.shrink) <= 1:
            raise ProblemError(f"shrink is {self.shrink}; give a number above 1")

    def __call__(self, mesh_size: float) -> Eps:
        index = math.floor(math.log(SLACK / mesh_size, self.shrink))
        return self.levels[min(index, len(self.levels) - 1)]

    @property
    def final_mesh_size(self) -> float:
        return float(self.shrink ** (1.0 - len(self.levels)))


@dataclass(frozen=True, slots=True)
class Setting:
    """A Setting is one value of ε. Settings are equal when their canonical texts are."""

    text: str
    value: Eps = field(compare=False)

    @classmethod
    def of(cls, eps: Eps) -> "Setting":
        return cls(json.dumps(_canonical(eps), sort_keys=True, separators=(",", ":")), eps)


def _bare(eps: Eps) -> Eps:
    """Return eps without the arrays of other libraries, which neither the journal nor every evaluator could take."""
    eps = checks.bare("a precision", by_label("a precision", eps))
    if type(eps) is dict:
        return {name: _bare(value) for name, value in eps.items()}
    return type(eps)(map(_bare, eps)) if type(eps) in (list, tuple) else eps


def _canonical(eps: Eps) -> object:
    if isinstance(eps, np.ndarray | np.generic):
        eps = eps.tolist()
    if eps is None or isinstance(eps, bool | str):
        return eps
    if isinstance(eps, os.PathLike):
        return os.fspath(eps)
    if isinstance(eps, Mapping):
        return {str(name): _canonical(value) for name, value in eps.items()}
    if isinstance(eps, list | tuple):
        return [_canonical(value) for value in eps]
    if checks.is_number(eps):
        return checks.number("a precision", eps)
    raise ProblemError(f"the precision {checks.shown(eps)} cannot be stored; use numbers or text")


Rule = Callable[[float], Eps]


class Schedule:
    """A Schedule gives ε at each mesh size for any form of `precision`, and the mesh size at which the run may end."""

    def __init__(self, precision: Any, tol: float | None) -> None:
        self.given = precision = _bare(precision)
        self._named = isinstance(precision, Mapping)
        parts = dict(precision) if self._named else {"precision": precision}
        if not parts:
            raise ProblemError("precision is an empty dict; give None, or at least one entry")
        self._rules = {
            checks.text("a name in precision", name): self._read_rule(name, part) for name, part in parts.items()
        }
        if tol is not None and (tol := checks.positive("tol", tol)) > 1:
            raise ProblemError(f"tol is {tol}, but it is the last mesh size as a share of the first; give at most 1")
        self.has_tol = tol is not None
        wanted = min(_default_tol(part) for part in parts.values()) if tol is None else tol
        finals = [_final_mesh_size(part, wanted) for part in parts.values()]
        self.final_mesh_size = min(finals)
        self.last_mesh_size = min(wanted, self.final_mesh_size)
        self.first, self.final = self.at(1), self.at(self.last_mesh_size)
        self.warnings = [text for name, part in parts.items() if (text := _too_slow(name, part, self.last_mesh_size))]

    def at(self, mesh_size: float) -> Setting:
        mesh_size = max(mesh_size, self.last_mesh_size)
        values = {name: rule(mesh_size) for name, rule in self._rules.items()}
        return Setting.of(values if self._named else values["precision"])

    @property
    def assumed_speedup(self) -> float:
        """Return the speedup to assume if none is given: work is taken to double each time the mesh is halved."""
        return 1 / self.final_mesh_size

    def price(self, setting: Setting, speedup: float | None) -> float:
        """Return the work of a run at this setting, in runs at the final precision."""
        return self.price_at(self._own_size(setting), speedup)

    def price_at(self, mesh_size: float, speedup: float | None) -> float:
        """Return the work of a run at this mesh size, in final runs. It is taken to be a power of the mesh size."""
        if self.final_mesh_size >= 1:
            return 1.0
        return float((speedup or self.assumed_speedup) ** (math.log(mesh_size) / math.log(self.final_mesh_size) - 1))

    def _own_size(self, setting: Setting) -> float:
        if setting not in self._sizes:
            size = self.final_mesh_size if setting == self.final else self.mesh_size_of(setting) or 1.0
            self._sizes[setting] = max(size, self.final_mesh_size)
        return self._sizes[setting]

    @functools.cached_property
    def _sizes(self) -> dict[Setting, float]:
        return {}

    def mesh_size_of(self, setting: Setting) -> float | None:
        """Return the largest of the sizes 1, 1/2, 1/4, ... that has this setting."""
        halvings = math.ceil(-math.log2(self.final_mesh_size))
        return next((size for count in range(halvings + 1) if self.at(size := 0.5**count) == setting), None)

    def own(self, setting: Setting) -> Setting:
        """Return the equal setting of this schedule, if it has one, since a journal does not keep the type of eps."""
        return self.at(size) if (size := self.mesh_size_of(setting)) else setting

    def is_last(self, mesh_size: float) -> bool:
        return mesh_size <= self.last_mesh_size * SLACK

    def is_dearest(self, setting: Setting) -> bool:
        """Tell whether a setting is the final one of a schedule that has cheaper ones."""
        return setting == self.final != self.first

    def _read_rule(self, name: str, part: Any) -> Rule:
        label = f"precision[{name!r}]" if self._named else "precision"
        if isinstance(part, Precision | Levels):
            return part
        if callable(part):
            return lambda mesh_size: _call_rule(label, part, mesh_size)
        if checks.is_number(part):
            checks.positive(label, part)
        elif part is not None or self._named:
            raise ProblemError(
                f"{label} is {checks.shown(part)}; give agps.Precision(initial, final), agps.Levels([...]), "
                "a number, a function of the mesh size, or a dict of those"
            )
        return lambda _: part


def _call_rule(label: str, rule: Rule, mesh_size: float) -> Eps:
    try:
        eps = rule(mesh_size)
    except Exception as error:
        raise ProblemError(
            f"{label}({mesh_size}) raised {error!r}; it must map a mesh size in (0, 1] to eps"
        ) from error
    eps = _bare(eps)
    if eps is None or checks.is_number(eps):
        checks.positive(f"{label}({mesh_size})", eps)
    return eps


def _default_tol(part: Any) -> float:
    if isinstance(part, Precision) and part.final < part.initial:
        return 1e-2  # a wider range of eps takes the mesh further by itself
    return 1e-6 if part is None else 1e-3


def _final_mesh_size(part: Any, tol: float) -> float:
    if isinstance(part, Precision | Levels):
        return part.final_mesh_size
    return tol if callable(part) else 1.0


def _too_slow(name: str, part: Any, last_mesh_size: float) -> str | None:
    """Return a warning unless the error falls faster than the mesh size: Algorithm 4.10 needs φ(ρ(Δ)) / Δ → 0."""
    if isinstance(part, Precision):
        if part.final == part.initial or part.order * part.error_order > 1:
            return None
        fix = f"raise order above {1 / part.error_order:g}, or set error_order if the error falls faster than eps"
    elif callable(part) and not isinstance(part, Levels) and last_mesh_size < 1:
        first, last = _bare(part(1.0)), _bare(part(last_mesh_size))
        if not checks.is_number(first) or min(last / first, first / last) * SLACK < last_mesh_size:
            return None
        fix = "let it fall like the square of its argument"
    else:
        return None
    return f"{name} tightens no faster than the mesh shrinks, so the error may hide every decrease; {fix}"
