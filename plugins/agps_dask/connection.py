"""Finding a cluster's scheduler, within a deadline."""

import json
import threading
import time
from pathlib import Path
from typing import Any

from distributed import Client

from agps import EvaluatorUnavailableError
from agps.processes import Cancellation


def connect(place: Any, timeout: float, cancellation: Cancellation) -> Client:
    if str(place).endswith(".json"):
        address = _address_in(Path(place), timeout, cancellation)
    else:
        address = place.scheduler.address if isinstance(place, Client) else getattr(place, "scheduler_address", place)
    return Client(address, timeout=timeout, set_as_default=False, security=getattr(place, "security", None))


def _address_in(file: Path, timeout: float, cancellation: Cancellation) -> str:
    """A scheduler that is starting has yet to write its file. Dask itself would wait for that for ever."""
    deadline, cancelled = time.monotonic() + timeout, threading.Event()
    cancellation.on_request(cancelled.set)
    while True:
        try:
            return str(json.loads(file.read_bytes())["address"])
        except OSError as error:
            trouble = f"cannot be read ({error.strerror})"
        except (ValueError, KeyError, TypeError):
            trouble = "holds no scheduler's address"
        if time.monotonic() > deadline or cancelled.wait(0.05):
            raise EvaluatorUnavailableError(
                f"the Dask scheduler file {file} {trouble} after {timeout:g} s; check the path, start the scheduler "
                "with --scheduler-file, or raise connect_timeout"
            )
