"""The units that outputs come with, which must stay the same for as long as their values are compared."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from agps.errors import ProblemError
from agps.problem.reading.units import ArrayWithUnit, WithUnit


class UnitWatch:
    """A simulator that prints 950 W here and 1.2 kW there would otherwise lead the search astray."""

    def __init__(self, needed: Collection[str], notice: Callable[[str], None]) -> None:
        self.units: dict[str, str] = {}
        self._needed, self._notice = needed, notice
        self._given_up: set[str] = set()

    def strip(self, outputs: dict[str, Any]) -> dict[str, Any]:
        """The bare numbers. Failing just the point would wall off a region, so a goal's changed unit ends the run."""
        return {name: self._bare(name, value) if hasattr(value, "unit") else value for name, value in outputs.items()}

    def _bare(self, name: str, value: WithUnit | ArrayWithUnit) -> Any:
        bare = float(value) if isinstance(value, WithUnit) else np.asarray(value)
        if not value.unit or (first := self.units.setdefault(name, value.unit)) == value.unit:
            return bare
        amount = f"as {bare:g}" if isinstance(bare, float) else "in"
        change = f"the output {name!r} came {amount} {value.unit}, but earlier in {first}, and agps converts no units"
        if name in self._needed:
            raise ProblemError(f"{change}; make the simulator give it in one unit, or read it from where it does")
        if name not in self._given_up:
            self._given_up.add(name)
            self._notice(f"{change}. It is recorded as NaN wherever it is not in {first}")
        return bare * math.nan
