"""This ASGI application speaks the protocol: GET describes the simulation, and POST evaluates a point."""

import json
import math
from collections.abc import Callable
from typing import Any

import anyio
import anyio.to_thread
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from agps.errors import EvaluatorUnavailableError, ProblemError, asks_to_stop
from agps.outputs import Array, Outputs, is_array, sizes_of
from agps.runtime.scheduler import describe
from agps.server.access import bears_token, names_loopback
from agps.server.admission import admit, read_body
from agps.server.simulation import ChangedError, Simulation

MAX_BODY_BYTES = 2**20
BODY_SECONDS = 30
STATUSES = {ProblemError: 400, ChangedError: 409, EvaluatorUnavailableError: 503}
EXTRA_HEADERS = {401: {"WWW-Authenticate": "Bearer"}, 405: {"Allow": "GET, POST"}}
CHUNK = 10_000  # numbers that are written at a time, since no other thread can run meanwhile


class RefusedError(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class App:
    def __init__(self, simulation: Simulation, token: str | None, log: Callable[[str], None]) -> None:
        self._simulation, self._token, self._log = simulation, token, log
        self._scopes: set[anyio.CancelScope] = set()
        self._stopping = False

    def stop(self) -> None:
        """End the running simulations. Their clients are told to try again, here or elsewhere."""
        self._stopping = True
        for scope in self._scopes:
            scope.cancel()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        response = None
        with anyio.CancelScope() as work:
            self._scopes.add(work)
            try:
                if not self._stopping:
                    response = await self._respond(Request(scope, receive), work)
            finally:
                self._scopes.discard(work)
        if response is None:
            response = self._error(503, "cancelled: " + ("the server is stopping" if self._stopping else "client left"))
        await response(scope, receive, send)

    async def _respond(self, request: Request, work: anyio.CancelScope) -> Response | None:
        try:
            self._check(request)
            content = await _read(request)
        except RefusedError as error:
            return self._error(error.status, str(error))
        except ClientDisconnect:
            return None
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(_cancel_on_disconnect, request, work)
            try:
                response = await (self._describe() if request.method == "GET" else self._evaluate(content))
            except (Exception, SystemExit) as error:
                response = self._failure(error)
            tasks.cancel_scope.cancel()
        return response

    def _failure(self, error: BaseException) -> Response:
        if asks_to_stop(error):
            return _json(409, {"error": "the simulation asks for the run to stop", "stop": True})
        status = next((code for kind, code in STATUSES.items() if isinstance(error, kind)), 422)
        return self._error(status, describe(error) if status == 422 else str(error))

    def _check(self, request: Request) -> None:
        headers = request.headers
        if self._token is None:
            if not names_loopback(headers.get("host", "")):
                raise RefusedError(403, "a server without a token answers only to 127.0.0.1 or localhost; use those")
        elif not bears_token(headers.get("authorization", ""), self._token):
            raise RefusedError(401, "the token is missing or wrong; send it as `Authorization: Bearer TOKEN`")
        if request.scope["path"] != "/":
            raise RefusedError(404, "the simulation is served at /; drop the path from the URL")
        if request.method not in ("GET", "POST"):
            raise RefusedError(405, "the method is not supported; use GET or POST")
        # Browsers do not let a foreign page send this type.
        kind = headers.get("content-type", "").partition(";")[0].strip().lower()
        if request.method == "POST" and kind != "application/json":
            raise RefusedError(415, "the body is not marked as JSON; send `Content-Type: application/json`")

    async def _describe(self) -> Response:
        simulation = self._simulation
        await simulation.look_for_changes()
        description = {
            "fingerprint": simulation.fingerprint,
            "variables": simulation.plan.space.given_names,
            "choices": simulation.choices,
            "case": simulation.plan.cases.read if simulation.plan.cases else [],
            "workers": simulation.workers,
            "surroundings": simulation.surroundings,
        }
        return _json(200, description)

    async def _evaluate(self, content: bytes) -> Response:
        simulation, body = self._simulation, read_body(content)
        simulation.expect(body["fingerprint"])
        outputs = await simulation.evaluate(admit(simulation.plan, body, simulation.given))
        self._log(f"200 {summary_of(outputs)}")
        # Long arrays take a second to write, in which other clients must still be heard.
        text = await anyio.to_thread.run_sync(encode_outputs, outputs) if sizes_of(outputs) else encode_outputs(outputs)
        return Response(text, 200, media_type="application/json")

    def _error(self, status: int, message: str) -> Response:
        if self._token is not None:  # a failing simulator may print its environment
            message = message.replace(self._token, "***")
        self._log(f"{status} {message}")
        return _json(status, {"error": message})


async def _read(request: Request) -> bytes:
    content = bytearray()
    with anyio.move_on_after(BODY_SECONDS):
        async for chunk in request.stream():
            content += chunk
            if len(content) > MAX_BODY_BYTES:
                break
        else:
            return bytes(content)
        raise RefusedError(413, f"the body is larger than {MAX_BODY_BYTES} bytes; send one point")
    raise RefusedError(408, f"the body did not arrive within {BODY_SECONDS} s; send it again")


async def _cancel_on_disconnect(request: Request, work: anyio.CancelScope) -> None:
    """Cancel the work once its client has gone, which neither Starlette nor uvicorn does."""
    while (await request.receive())["type"] != "http.disconnect":
        pass
    work.cancel()


def _json(status: int, body: object) -> Response:
    return Response(json.dumps(body, allow_nan=False), status, EXTRA_HEADERS.get(status), "application/json")


def encode_outputs(outputs: Outputs) -> bytes:
    """Encode the outputs with all their digits. JSON has no words for NaN and the infinities, so they become texts."""
    members = (
        f"{json.dumps(name)}: {_array(value) if is_array(value) else json.dumps(_plain(value))}"
        for name, value in outputs.items()
    )
    return f"{{{', '.join(members)}}}".encode()


def summary_of(outputs: Outputs) -> str:
    return " ".join(
        f"{name}=({value.size} numbers)" if is_array(value) else f"{name}={value:.10g}"
        for name, value in outputs.items()
    )


def _array(array: Array) -> str:
    chunks = (array[start : start + CHUNK].tolist() for start in range(0, array.size, CHUNK))
    texts = (json.dumps(list(map(_plain, chunk)), separators=(",", ":"))[1:-1] for chunk in chunks)
    return f"[{','.join(texts)}]"


def _plain(number: float) -> Any:
    return number if math.isfinite(number) else str(number)
