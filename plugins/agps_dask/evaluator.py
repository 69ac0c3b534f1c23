"""This module holds the evaluator as the optimizer sees it. It imports Dask only once there is work to do."""

import importlib.util
import inspect
import os
import threading
from typing import TYPE_CHECKING, Any, Self

from agps import EvaluationError, Evaluator, ProblemError, ProgramNotFoundError, Request
from agps.plugin import as_evaluator, checks
from agps.processes import Cancellation
from agps_dask.detached_call import DetachedCall, Report
from agps_python import PythonEvaluator

if TYPE_CHECKING:
    from agps_dask.session import Session

ENDING_SECONDS = 4.0  # seconds for which the end of a simulation or of the session is awaited; it goes on unwatched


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
        named = isinstance(client, str | os.PathLike)
        self._awaited = f"the Dask cluster at {os.fspath(client)}" if named else "the Dask cluster"
        self._timeout = checks.positive("connect_timeout", connect_timeout)
        self._session: Session | None = None
        self._lock = threading.Lock()
        self._users = 0
        self._in_flight = 0
        self._unresponsive = False

    @property
    def fingerprint(self) -> Evaluator:
        """Return the inner evaluator to share its fingerprint, so that a run can move between laptop and cluster."""
        return self._inner

    @property
    def uses(self) -> Any:
        """Return the inner evaluator's hook. To lack it has a meaning, so it is missing whenever that one is."""
        return self._inner.uses  # type: ignore[attr-defined]

    @property
    def provides(self) -> Any:
        return self._inner.provides  # type: ignore[attr-defined]

    def validate(self, request: Request) -> None:
        try:
            if validate := getattr(self._inner, "validate", None):
                validate(request)
        except ProblemError as error:
            missing = isinstance(error, ProgramNotFoundError) or isinstance(error.__cause__, FileNotFoundError)
            if not missing:  # only the workers need the simulator
                raise
        self._drop_idle_session()

    async def surroundings(self) -> dict[str, str]:
        return dict(await ask()) if (ask := getattr(self._inner, "surroundings", None)) else {}

    def depends_on(self) -> list[Any]:
        return self._ask_inner("depends_on")

    def writes(self) -> list[Any]:
        return self._ask_inner("writes")

    def review(self, request: Request) -> list[str]:
        return self._ask_inner("review", request)

    async def __aenter__(self) -> Self:
        self._users += 1
        return self

    async def __aexit__(self, *error: object) -> None:
        self._users -= 1
        if not self._users:
            connected = self._session is not None and not self._unresponsive
            await DetachedCall(self._close).allow(ENDING_SECONDS if connected else 0)

    async def evaluate(self, request: Request) -> dict[str, Any]:
        cancellation = Cancellation()
        self._in_flight += 1
        call = DetachedCall(lambda report: self._simulate(request, cancellation, report), self._awaited)
        try:
            return await call.result()
        except BaseException:
            cancellation.request()
            if self._session is not None:
                self._unresponsive = not await call.allow(ENDING_SECONDS)
            raise
        finally:
            self._in_flight -= 1

    def _ask_inner(self, hook: str, *arguments: object) -> list[Any]:
        return list(method(*arguments)) if (method := getattr(self._inner, hook, None)) else []

    def _simulate(self, request: Request, cancellation: Cancellation, report: Report) -> dict[str, Any]:
        from agps_dask.session import Session

        with self._lock:
            if cancellation.requested:  # the run may be over, and then nobody would close a new session
                raise EvaluationError("cancelled")
            session = self._session = self._session or Session(self._inner, self._client, self._timeout, cancellation)
        return session.simulate(request, cancellation, report)

    def _drop_idle_session(self) -> None:
        """Close a session that is still open from an earlier run, since it holds the evaluator as it was then."""
        if self._lock.acquire(blocking=False):
            if not self._in_flight and (session := self._session):
                self._session = None
                DetachedCall(lambda _: session.close())
            self._lock.release()

    def _close(self, _: Report) -> None:
        with self._lock:  # so that it also closes a session that is still being opened
            if self._users or not (session := self._session):
                return
            self._session, self._unresponsive = None, False
        session.close()
