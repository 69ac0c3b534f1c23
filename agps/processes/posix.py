"""This module ends process trees on POSIX. As a script it is the watchdog, so it imports only the standard library.

A tree is a session. Where there is a /proc, it also takes in every process that inherited its mark in the
environment, which catches those that left the session, and one that was started an instant before a crash.
"""

import contextlib
import os
import signal
import sys
import time
from collections.abc import Collection

POLL_SECONDS = 0.01
KILL_SECONDS = 5.0  # that a killed process may take to go


def signal_group(leader: int, number: int) -> bool:
    """Send a signal to a process group, and return whether the group had any process to signal."""
    try:
        os.killpg(leader, number)
    except (ProcessLookupError, PermissionError):
        return False
    return True


def has_members(leader: int) -> bool:
    """Tell whether any process lives in the leader's session. This is asked after every simulation, so it is quick."""
    if not os.path.exists("/proc/self/stat"):
        return signal_group(leader, 0)
    for name in filter(str.isdigit, os.listdir("/proc")):
        try:
            if os.getsid(int(name)) == leader and _belongs(name, [leader], b""):
                return True
        except OSError:
            continue
    return False


def end_trees(leaders: Collection[int], mark: bytes, grace: float) -> None:
    """Ask the trees' processes to end, wait out the grace, then kill what is left.

    They are asked only once, so that what they start in order to clean up, such as `scancel`, has the grace too.
    """
    living = _living(leaders, mark)
    for leader in leaders if living else ():  # a whole group at once, which a child that is just being born is in
        signal_group(leader, signal.SIGTERM)
    for pid in living:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            if pid > 0 and os.getpgid(pid) not in leaders:
                os.kill(pid, signal.SIGTERM)
    deadline = time.monotonic() + grace
    while living and time.monotonic() < deadline + KILL_SECONDS:
        for pid in living if time.monotonic() >= deadline else ():
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.kill(pid, signal.SIGKILL)
        time.sleep(POLL_SECONDS)
        living = _living(leaders, mark)


def _living(leaders: Collection[int], mark: bytes) -> set[int]:
    """Return the ids of the trees' living processes, or without a /proc negative group ids, as `kill` takes them."""
    if not os.path.exists("/proc/self/stat"):
        return {-leader for leader in leaders if signal_group(leader, 0)}
    return {int(name) for name in os.listdir("/proc") if name.isdigit() and _belongs(name, leaders, mark)}


def _belongs(pid: str, leaders: Collection[int], mark: bytes) -> bool:
    try:
        with open(f"/proc/{pid}/stat", "rb") as file:
            state, _, _, session = file.read().rpartition(b")")[2].split()[:4]
        if state == b"Z" or int(session) in leaders:
            return state != b"Z"
        with open(f"/proc/{pid}/environ", "rb") as file:
            return mark in file.read()
    except (OSError, ValueError):
        return False


def _watch(mark: bytes, grace: float) -> None:
    """Follow the parent's list of trees. If its pipe closes without a farewell, it was killed: end them all."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    leaders: set[int] = set()
    for line in sys.stdin.buffer:
        if line == b"done\n":
            end_trees((), mark, grace)  # those that left the session of a command which ended well
            return
        (leaders.add if line.startswith(b"+") else leaders.discard)(int(line[1:]))
    end_trees(leaders, mark, grace)
    time.sleep(0.2)  # a child between fork and exec does not bear the mark yet
    end_trees((), mark, grace)


if __name__ == "__main__":
    _watch(sys.argv[1].encode(), float(sys.argv[2]))
