"""Numbers that came with a unit. agps converts nothing, but notices when an output's unit changes."""

from typing import Self


class WithUnit(float):
    """An output and the unit that the simulator gave with it, such as `WithUnit(1.2, "kW")`."""

    unit: str

    def __new__(cls, value: float, unit: str = "") -> Self:
        number = super().__new__(cls, value)
        number.unit = unit
        return number
