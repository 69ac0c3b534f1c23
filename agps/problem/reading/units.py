"""Numbers that came with a unit. agps converts nothing, but notices when an output's unit changes."""

from typing import Any, Self

import numpy as np


class WithUnit(float):
    """An output and the unit that the simulator gave with it, such as `WithUnit(1.2, "kW")`."""

    unit: str

    def __new__(cls, value: float, unit: str = "") -> Self:
        number = super().__new__(cls, value)
        number.unit = unit
        return number


class ArrayWithUnit(np.ndarray):
    """The same for an array."""

    unit = ""

    def __new__(cls, values: Any, unit: str = "") -> Self:
        array = np.asarray(values).view(cls)
        array.unit = unit
        return array

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return ArrayWithUnit, (np.asarray(self), self.unit)
