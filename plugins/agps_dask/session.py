"""A Session is one run's use of a cluster. Every call blocks, since Dask's async client does not work under trio."""

import contextlib
import json
import secrets
import threading
import time
from pathlib import Path
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker

from agps import EvaluationError, Evaluator, EvaluatorUnavailableError, ProblemError, Request
from agps.processes import Cancellation
from agps_dask import host
from agps_dask.detached_call import Report
from agps_dask.scheduler_plugin import Steward

ATTEMPTS = 3  # Dask itself runs each on up to four workers
QUEUE = "a free Dask worker"


class Session:
    def __init__(self, evaluator: Evaluator, client: Any, timeout: float, cancellation: Cancellation) -> None:
        self._name = f"agps-{secrets.token_hex(8)}"
        self._reports: dict[str, Report] = {}  # by the key of each task in flight
        packed = _pack(evaluator)
        self._borrowed = isinstance(client, Client) and not client.asynchronous
        try:
            with contextlib.ExitStack() as undo:
                self._client = client if self._borrowed else connect(client, timeout, cancellation)
                undo.callback(self.close)
                self._address = self._client.scheduler.address
                self._client.subscribe_topic(self._name, self._hear)
                self._client.register_plugin(Steward(self._name, self._client.id), name=self._name)
                self._client.register_plugin(host.Host(packed), name=self._name)  # also on workers that join later
                undo.pop_all()
        except EvaluatorUnavailableError:
            raise
        except Exception as error:
            raise EvaluatorUnavailableError(
                f"cannot use the Dask cluster at {client}: {str(error) or type(error).__name__}; check that its "
                "scheduler is running, and that it and its workers have agps installed"
            ) from error

    def simulate(self, request: Request, cancellation: Cancellation, report: Report) -> dict[str, Any]:
        for _ in range(ATTEMPTS):
            if cancellation.requested:
                raise EvaluationError("cancelled")
            with contextlib.suppress(KilledWorker):
                kind, value = self._attempt(request, cancellation, report)
                if kind == host.FINISHED:
                    return dict(value)
                if kind != host.INTERRUPTED:
                    raise host.ERRORS.get(kind, EvaluationError)(value)
        raise EvaluationError("one worker after another died while running this point; it may need more memory")

    def close(self) -> None:
        if self._client.status == "running":
            client = self._client
            for undo in (client.unregister_worker_plugin, client.unregister_scheduler_plugin, client.unsubscribe_topic):
                with contextlib.suppress(Exception):  # what is left, the steward clears away when the client closes
                    undo(self._name)
        if not self._borrowed:
            self._client.close(timeout=5)

    def _hear(self, event: tuple[float, Any]) -> None:
        key, stage = event[1]
        if report := self._reports.get(key):
            report(None if stage == host.BEGAN else QUEUE)

    def _attempt(self, request: Request, cancellation: Cancellation, report: Report) -> host.Reply:
        key, news = f"{self._name}-{secrets.token_hex(12)}", threading.Event()
        self._reports[key] = report
        report(QUEUE)
        try:
            future = self._client.submit(host.simulate, self._name, key, request, key=key, pure=False)
            future.add_done_callback(lambda _: news.set())
            cancellation.on_request(news.set)
            while not news.wait(0.5):
                if self._client.status != "running":
                    raise ConnectionError("the connection is closed")
            if not future.done():
                self._stop(future)
                return host.INTERRUPTED, None
            reply: host.Reply = future.result()
        except KilledWorker:
            raise
        except Exception as error:
            raise EvaluatorUnavailableError(
                f"lost the Dask cluster at {self._address} ({type(error).__name__}: {error}); "
                "with a cache, start it again and repeat this call to resume"
            ) from error
        finally:
            del self._reports[key]
        return reply

    def _stop(self, future: Future) -> None:
        """Cancel a task, tell its worker to stop it, and wait for that. Cancelling alone stops no running task."""
        busy = [worker for worker, keys in self._client.processing().items() if future.key in keys]
        future.cancel()
        if busy:
            self._client.run(host.stop, self._name, future.key, workers=busy, on_error="ignore")


def _pack(evaluator: Evaluator) -> bytes:
    try:
        return bytes(cloudpickle.dumps(evaluator))
    except EvaluatorUnavailableError:
        raise
    except Exception as error:
        raise ProblemError(
            f"the evaluator cannot be sent to the workers ({error}); create such objects in its __aenter__"
        ) from error


def connect(place: Any, timeout: float, cancellation: Cancellation) -> Client:
    if str(place).endswith(".json"):
        address = _address_in(Path(place), timeout, cancellation)
    else:
        address = place.scheduler.address if isinstance(place, Client) else getattr(place, "scheduler_address", place)
    return Client(address, timeout=timeout, set_as_default=False, security=getattr(place, "security", None))


def _address_in(file: Path, timeout: float, cancellation: Cancellation) -> str:
    """Return the address in a scheduler's file, which may be yet to come. Dask itself would wait for it for ever."""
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
