"""One run's use of a cluster. Every call blocks: Dask's async client does not work under trio."""

import contextlib
import secrets
import threading
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker

from agps import EvaluationError, Evaluator, EvaluatorUnavailableError, ProblemError, Request
from agps.processes import Cancellation
from agps_dask import host

ATTEMPTS = 3  # Dask itself runs each on up to four workers
_ERRORS = {error.__name__: error for error in (ProblemError, EvaluatorUnavailableError)}


class Session:
    def __init__(self, evaluator: Evaluator, client: Any, timeout: float) -> None:
        self._name = f"agps-{secrets.token_hex(8)}"
        packed = _pack(evaluator)
        self._borrowed = isinstance(client, Client) and not client.asynchronous
        try:
            self._client = client if self._borrowed else _connect(client, timeout)
            self._address = self._client.scheduler.address
            self._client.register_plugin(host.Host(packed), name=self._name)  # also on workers that join later
        except Exception as error:
            raise EvaluatorUnavailableError(
                f"cannot use the Dask cluster at {client}: {error}; check that its scheduler is running, "
                "and that it and its workers have agps installed"
            ) from error

    def simulate(self, request: Request, cancellation: Cancellation) -> dict[str, float]:
        for _ in range(ATTEMPTS):
            with contextlib.suppress(KilledWorker):
                kind, value = self._attempt(request, cancellation)
                if kind == host.FINISHED:
                    return dict(value)
                if kind != host.INTERRUPTED:
                    raise _ERRORS.get(kind, EvaluationError)(value)
            if cancellation.requested:
                raise EvaluationError("cancelled")
        raise EvaluationError("one worker after another died while running this point; it may need more memory")

    def close(self) -> None:
        if self._client.status == "running":
            with contextlib.suppress(Exception):  # an idle host clears itself away
                self._client.unregister_worker_plugin(self._name)
        if not self._borrowed:
            self._client.close(timeout=5)

    def _attempt(self, request: Request, cancellation: Cancellation) -> host.Reply:
        key, news = f"simulate-{secrets.token_hex(12)}", threading.Event()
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
        return reply

    def _stop(self, future: Future) -> None:
        """Cancelling a future stops no running task, so its worker is told, and waited for."""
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


def _connect(place: Any, timeout: float) -> Client:
    options = {"timeout": timeout, "set_as_default": False, "security": getattr(place, "security", None)}
    if str(place).endswith(".json"):
        return Client(scheduler_file=str(place), **options)
    address = place.scheduler.address if isinstance(place, Client) else getattr(place, "scheduler_address", place)
    return Client(address, **options)
