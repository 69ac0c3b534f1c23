"""Keep-alive probes notice a host that has vanished, for connections that wait for a result with no time-out."""

import contextlib
import functools
import socket


@functools.cache
def keep_alive_options() -> list[tuple[int, int, int]]:
    """Return the arguments for `setsockopt`. Systems differ in which of the probes' timings they let one set."""
    options: list[tuple[int, int, int]] = [(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)]
    with socket.socket() as trial:
        for name, value in (("TCP_KEEPIDLE", 60), ("TCP_KEEPINTVL", 20), ("TCP_KEEPCNT", 6)):
            with contextlib.suppress(AttributeError, OSError):
                trial.setsockopt(*(option := (socket.IPPROTO_TCP, getattr(socket, name), value)))
                options.append(option)
    return options
