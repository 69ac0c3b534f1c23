"""This module makes every way of being asked to stop act like one Ctrl-C."""

import contextlib
import os
import signal
import threading
import time
from collections.abc import Iterator

from agps.processes.trees import stop_signals

GRACE = 5.0  # seconds after the first signal in which later ones cannot break off the ending of the simulations
SHOW_CURSOR = "\x1b[?25h"


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


@contextlib.contextmanager
def interruptible() -> Iterator[None]:
    """Raise Interrupted at the first stop signal. A later one ends the program outright, once the grace is over."""
    deadline: float | None = None
    ultimatum: threading.Timer | None = None

    def interrupt(number: int, frame: object) -> None:
        nonlocal deadline, ultimatum
        if deadline is None:
            deadline = time.monotonic() + GRACE
            raise Interrupted(number)
        if ultimatum is None:
            ultimatum = threading.Timer(deadline - time.monotonic(), _exit_now, [number])
            ultimatum.start()

    numbers = {signal.SIGINT, *stop_signals()}  # a shell starts a background job with that one ignored
    earlier = {number: signal.signal(number, interrupt) for number in numbers}
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if ultimatum:
            ultimatum.cancel()


def _exit_now(number: int) -> None:
    """Exit at once. The journal survives that as it does a kill, and the guard ends the simulations."""
    with contextlib.suppress(OSError):
        os.write(2, f"{SHOW_CURSOR * os.isatty(2)}\nagps: interrupted again, so ending without cleaning up\n".encode())
    os._exit(128 + number)
