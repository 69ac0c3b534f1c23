"""One server of a pool: how loaded it is, and how it has behaved."""

import math
import time
from typing import Any

from agps_http.addresses import Address
from agps_http.backlog import Backlog

REST = 30.0  # for so many seconds after a failure, a member is the last choice


class Member:
    def __init__(self, address: Address, cancellable: bool) -> None:
        self.address = address
        self.backlog = Backlog(address, cancellable)
        self.in_flight = 0
        self.used_at = -math.inf
        self.not_before = -math.inf
        self.doubtful = False  # it may have hung, so it gets no point until it answers a GET
        self._rests_until = -math.inf

    @property
    def resting(self) -> bool:
        return time.monotonic() < self._rests_until

    def rest(self, seconds: float = REST) -> None:
        self._rests_until = max(self._rests_until, time.monotonic() + seconds)

    def note_alive(self) -> None:
        if self.doubtful:
            self.doubtful, self._rests_until = False, -math.inf

    def rank(self) -> tuple[float, ...]:
        wait = max(self.not_before - time.monotonic(), 0)
        return wait, self.resting, self.in_flight + self.backlog.abandoned, self.used_at

    def __reduce__(self) -> tuple[Any, ...]:
        # Loads and clock readings mean nothing in another process.
        return Member, (self.address, self.backlog.cancellable)
