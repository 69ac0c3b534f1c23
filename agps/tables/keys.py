"""What the first cells of the rows on both sides of a gap say about whether they are one table."""

import math
from dataclasses import dataclass

from agps.tables.cells import rough_value

NEAR = 4  # steps; an adaptive solver seldom grows its step by more at once


@dataclass
class Keys:
    """The first cells of some rows, which often count them."""

    first: str
    before_last: str | None
    last: str
    following: str | None  # of the row after the gap

    @property
    def restart(self) -> bool:
        return self.following == self.first and (self.first != self.last or self.before_last is None)

    @property
    def rise(self) -> bool:
        first, last, following = (rough_value(key or "") for key in (self.first, self.last, self.following))
        return first < last <= following or self.lead_to(self.following)

    @property
    def are_near(self) -> bool:
        """Whether the following one is at most a few steps further on."""
        return 0 < self._steps_to(self.following) <= NEAR

    @property
    def turn_back(self) -> bool:
        """Whether they were in order, and the following one is not."""
        were_in_order = (rough_value(self.before_last or self.first) - rough_value(self.first)) * self._step >= 0
        return self.restart or (were_in_order and self._steps_to(self.following) < 0)

    def lead_to(self, key: str | None) -> bool:
        """Whether that is the next in equal steps."""
        return abs(self._steps_to(key) - 1) <= 1 / 99

    @property
    def _step(self) -> float:
        return 1 if self.before_last is None else rough_value(self.last) - rough_value(self.before_last)

    def _steps_to(self, key: str | None) -> float:
        return (rough_value(key or "") - rough_value(self.last)) / self._step if self._step else math.nan
