"""This module is the client of the JSON protocol that `agps serve` speaks."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from agps import Case, EvaluationError, ProblemError, Request
from agps.plugin import checks
from agps_http.pool import Pool, blocking
from agps_http.replies import Reply
from agps_http.transport import MAX_REPLY_BYTES


class HttpEvaluator:
    """Posts each point to a URL, or to the least busy of several. docs/http.md describes the arguments."""

    def __init__(
        self,
        url: str | Sequence[str],
        *,
        token_env: str | None = None,
        headers: Mapping[str, str] | None = None,
        version: str | None = None,
        retries: int = 5,
        backoff: float = 0.5,
        connect_timeout: float = 10.0,
        max_reply_bytes: int = MAX_REPLY_BYTES,
        ca_file: str | os.PathLike[str] | None = None,
    ) -> None:
        self._pool = Pool(
            url,
            token_env=token_env,
            headers=headers,
            retries=retries,
            backoff=backoff,
            connect_timeout=connect_timeout,
            max_reply_bytes=max_reply_bytes,
            ca_file=ca_file,
        )
        self._version = None if version is None else checks.text("version", version)
        self._surveyed = False
        self._reported: str | None = None
        self._surroundings: dict[str, str] = {}
        self._read_of_a_case = ["case.*"]

    @property
    def fingerprint(self) -> dict[str, str]:
        if not self._surveyed:
            blocking(self._survey)
        return self._pool.identity(self._version, self._reported)

    def validate(self, request: Request) -> None:
        for reply in blocking(self._survey):
            names = _description(reply).get("variables")
            if isinstance(names, list) and set(map(str, names)) != set(request.variables):
                raise ProblemError(
                    f"{reply.address} takes the variables {reply.redact(repr(names))[:500]}, "
                    f"not {checks.shown(list(request.variables))}; use the server's names"
                )
            _check_choices(reply, request)
            if request.case is not None:
                self._read_of_a_case = _read_of(reply, request.case)

    def uses(self) -> list[str]:
        """Return what the server says that it reads of a case. No derived value is sent: a server works out its own."""
        return self._read_of_a_case

    async def surroundings(self) -> dict[str, str]:
        """Return by address what each server says of the files that its fingerprint leaves out."""
        if not self._surveyed:
            await self._survey()
        return dict(self._surroundings)

    async def evaluate(self, request: Request) -> Any:
        variables = {name: each.tolist() if hasattr(each, "ndim") else each for name, each in request.variables.items()}
        body: dict[str, Any] = {"variables": variables, "eps": request.eps}
        if request.case is not None:
            body["case"] = {"name": request.case.name, "settings": dict(request.case)}
        if request.seed is not None:
            body["seed"] = request.seed
        if self._reported is not None:  # so that a server restarted with another simulation refuses
            body["fingerprint"] = self._reported
        reply = await self._pool.simulate("", body)
        outputs = reply.result()
        if outputs is None:
            raise EvaluationError(f"expected a JSON number, a list of numbers or an object of those, but {reply}")
        if not isinstance(outputs, dict):
            return reply.output("the cost", outputs)
        names = map(reply.redact, outputs)
        return {
            name: reply.output(f"output {name!r}", each) for name, each in zip(names, outputs.values(), strict=True)
        }

    async def _survey(self) -> list[Reply]:
        replies = await self._pool.survey()
        reported = [_description(reply).get("fingerprint") for reply in replies]
        for reply, fingerprint in zip(replies, reported, strict=True):
            if not isinstance(fingerprint, str | None):
                raise ProblemError(f"{reply.address} reports a fingerprint that is not a string; have it send one")
            if fingerprint != reported[0]:
                replies[0].check_access()
                reply.check_access()
                raise ProblemError(
                    f"{replies[0].address} and {reply.address} serve different simulations; "
                    "give them the same files, or drop one from url"
                )
        self._surroundings = {}
        for reply in replies:
            description = _description(reply)
            if isinstance(surroundings := description.get("surroundings"), str):
                self._surroundings[str(reply.address)] = reply.redact(surroundings)
            if isinstance(workers := description.get("workers"), float) and workers.is_integer() and workers > 0:
                self._pool.expect_workers(reply, int(workers))
        self._reported, self._surveyed = reported[0], True
        return replies


def _check_choices(reply: Reply, request: Request) -> None:
    """Raise ProblemError if the server does not take this request's choices.

    Only texts are sent, so the order of the lists does not matter. The server refuses any other text later.
    """
    if not isinstance(offered := _description(reply).get("choices"), dict):
        return
    for name, value in request.variables.items():
        choices = offered.get(name)
        if value not in choices if isinstance(choices, list) else isinstance(value, str):
            takes = f"one of {reply.redact(repr(choices))[:500]}" if choices else "a number"
            raise ProblemError(f"variable {name!r} is {value!r}, but {reply.address} takes {takes}; declare it so")


def _read_of(reply: Reply, case: Case) -> list[str]:
    """Return the names that the server reads of a case, which is all of them unless it says otherwise."""
    if not isinstance(read := _description(reply).get("case"), list):
        return ["case.*"]
    if not read:
        raise ProblemError(f"{reply.address} takes no cases; give the server's problem file the cases too")
    for name in (name for name in map(str, read) if name not in ("case.*", "case.name", *case)):
        raise ProblemError(f"{reply.address} reads the setting {reply.redact(name)[:200]!r}; give it to every case")
    return list(map(str, read))


def _description(reply: Reply) -> dict[str, Any]:
    """Return what a server says of itself.

    It need not answer GET at all, and gateways say 403 to a method they lack.
    """
    if reply.status != 403:
        reply.check_access()
    body = reply.result() if reply.status in (200, 409) else None
    return body if isinstance(body, dict) else {}
