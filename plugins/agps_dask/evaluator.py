"""The evaluator as the optimizer sees it. It imports Dask only once there is something to simulate."""

import importlib.util
import inspect
import os
import threading
from typing import TYPE_CHECKING, Any, Self

import anyio
import anyio.to_thread

from agps import Evaluator, ProblemError, Request
from agps.plugin import as_evaluator, checks
from agps.processes import Cancellation, run_cancellable
from agps_python import PythonEvaluator

if TYPE_CHECKING:
    from agps_dask.session import Session


class DaskEvaluator:
    """Runs another evaluator, or a function, on the workers of a Dask cluster.

    `client` is a distributed.Client, a cluster, a scheduler's address, or the path of its scheduler file.
    """

    def __init__(self, evaluator: Any, client: Any, *, connect_timeout: float = 30.0) -> None:
        if importlib.util.find_spec("distributed") is None:
            raise ProblemError("DaskEvaluator needs Dask; install agps with its extra: pip install '.[dask]'")
        if not (
            isinstance(client, str | os.PathLike) or hasattr(client, "submit") or hasattr(client, "scheduler_address")
        ):
            raise ProblemError(
                f'client is {checks.shown(client)}; give a Client, or an address such as "tcp://head:8786"'
            )
        self._inner = as_evaluator(evaluator)
        if not isinstance(evaluator, Evaluator) and not inspect.iscoroutinefunction(evaluator):
            self._inner = PythonEvaluator(evaluator)  # in a Dask worker's thread it could not be stopped
        self._client = os.path.abspath(client) if str(client).endswith(".json") else client
        self._timeout = checks.positive("connect_timeout", connect_timeout)
        self._session: Session | None = None
        self._lock = threading.Lock()
        self._users = 0

    @property
    def fingerprint(self) -> Evaluator:
        """The inner evaluator's, so that a run can move between a laptop and a cluster."""
        return self._inner

    def validate(self, request: Request) -> None:
        try:
            if validate := getattr(self._inner, "validate", None):
                validate(request)
        except ProblemError as error:
            if not isinstance(error.__cause__, FileNotFoundError):  # only the workers need the simulator
                raise

    async def __aenter__(self) -> Self:
        self._users += 1
        return self

    async def __aexit__(self, *error: object) -> None:
        self._users -= 1
        if not self._users and (session := self._session):
            self._session = None
            with anyio.CancelScope(shield=True):
                await anyio.to_thread.run_sync(session.close)

    async def evaluate(self, request: Request) -> dict[str, float]:
        return await run_cancellable(lambda cancellation: self._simulate(request, cancellation))

    def _simulate(self, request: Request, cancellation: Cancellation) -> dict[str, float]:
        from agps_dask.session import Session

        with self._lock:
            session = self._session = self._session or Session(self._inner, self._client, self._timeout)
        return session.simulate(request, cancellation)
