"""Servers that run the same simulation: which one to ask, and what to do when it does not answer."""

import contextlib
import json
import math
import os
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import anyio
import anyio.from_thread

from agps import AgpsError, EvaluationError, EvaluatorUnavailableError, ProblemError
from agps.plugin import checks
from agps_http.addresses import Address, read_addresses
from agps_http.headers import Headers
from agps_http.replies import Reply
from agps_http.transport import NoReplyError, Transport

T = TypeVar("T")
BUSY = (429, 502, 503)
MAX_BACKOFF = 60.0
MAX_RETRY_AFTER = 3600.0
REST = 30.0  # for so many seconds after a failure, a member is the last choice


@dataclass(eq=False)
class Member:
    address: Address
    in_flight: int = 0
    used_at: float = -math.inf
    failed_at: float = -math.inf
    not_before: float = -math.inf

    def rank(self) -> tuple[float, ...]:
        now = time.monotonic()
        return max(self.not_before - now, 0), now < self.failed_at + REST, self.in_flight, self.used_at

    def __reduce__(self) -> tuple[Any, ...]:
        return Member, (self.address,)  # loads and clock readings mean nothing in another process


class Pool:
    def __init__(
        self,
        url: str | Sequence[str],
        *,
        token_env: str | None,
        headers: Mapping[str, str] | None,
        retries: int,
        backoff: float,
        connect_timeout: float,
        max_reply_bytes: int,
        ca_file: str | os.PathLike[str] | None,
    ) -> None:
        self._members = [Member(address) for address in read_addresses(url)]
        self._retries = checks.whole("retries", retries, least=0, most=1000)
        self._backoff = checks.positive("backoff", backoff)
        if ca_file is not None and not isinstance(ca_file, os.PathLike):
            checks.text("ca_file", ca_file)
        self._transport = Transport(
            Headers(headers, token_env),
            checks.positive("connect_timeout", connect_timeout),
            checks.whole("max_reply_bytes", max_reply_bytes, least=1),
            None if ca_file is None else os.path.abspath(ca_file),
        )

    def identity(self, version: str | None, reported: str | None = None) -> dict[str, str]:
        """Parts of a fingerprint. The URLs stand for the simulation only when nothing better does."""
        parts = {"the headers": repr(self._transport.headers.public)}
        if version is not None:
            parts["the version"] = version
        if reported is not None:
            parts["the server's simulation"] = reported
        if version is None and reported is None:
            parts["the URLs"] = repr(sorted(member.address.url() for member in self._members))
        return parts

    async def post(self, route: str, body: object) -> Reply:
        """The reply of the least busy member that gives one."""
        content = encode(body)
        troubles: dict[Member, NoReplyError] = {}
        for attempt in range(self._retries + 1):
            await self._back_off(attempt)
            untried = list(self._members)
            while untried:
                untried.remove(member := min(untried, key=Member.rank))
                try:
                    return await self._ask(member, route, content)
                except NoReplyError as error:
                    troubles[member] = error
        for member, trouble in troubles.items():
            if trouble.connected:  # a point that crashes its handler, or a tunnel with nothing behind it?
                with contextlib.suppress(NoReplyError):
                    await self._ask(member, route, None)
                    raise EvaluationError(f"{trouble} at this point, though it answers other requests")
        raise self._unavailable(troubles)

    async def survey(self, route: str) -> list[Reply]:
        """The replies to a GET of all members that are up, which is at least one."""
        replies: dict[Member, Reply] = {}
        troubles: dict[Member, NoReplyError] = {}
        errors: list[AgpsError] = []

        async def ask(member: Member) -> None:
            try:
                replies[member] = await self._ask(member, route, None)
                replies[member].check_access()
            except NoReplyError as error:
                troubles[member] = error
            except AgpsError as error:
                errors.append(error)

        for attempt in range(self._retries + 1):
            await self._back_off(attempt)
            async with anyio.create_task_group() as tasks:
                for member in self._members:
                    tasks.start_soon(ask, member)
            if errors:
                raise errors[0]
            if replies:
                return [replies[member] for member in self._members if member in replies]
        raise self._unavailable(troubles)

    async def _ask(self, member: Member, route: str, content: bytes | None) -> Reply:
        wait = member.not_before - time.monotonic()
        if wait > MAX_RETRY_AFTER:
            raise NoReplyError(f"{member.address} asks to be left alone for {wait:.0f} s", connected=False)
        member.in_flight += 1
        member.used_at = time.monotonic()
        try:
            await anyio.sleep(max(wait, 0))
            reply = await self._transport.send(member.address, route, content)
            # A gateway's time-out is about the point if there is one, and else about the server.
            if reply.status in BUSY or (reply.status == 504 and content is None):
                member.not_before = time.monotonic() + reply.retry_after
                raise NoReplyError(str(reply), connected=False)
        except NoReplyError:
            member.failed_at = time.monotonic()
            raise
        finally:
            member.in_flight -= 1
        return reply

    async def _back_off(self, attempt: int) -> None:
        if attempt:
            await anyio.sleep(min(self._backoff * 2 ** (attempt - 1), max(MAX_BACKOFF, self._backoff)))

    def _unavailable(self, troubles: Mapping[Member, NoReplyError]) -> EvaluatorUnavailableError:
        causes = "; ".join(map(str, troubles.values()))
        return EvaluatorUnavailableError(
            f"no server is available after {self._retries} retries: {causes}. Check url and the server, then run again"
        )


def encode(body: object) -> bytes:
    def plain(value: Any) -> object:
        return value.tolist() if hasattr(value, "tolist") else os.fspath(value)

    try:
        return json.dumps(body, allow_nan=False, default=plain).encode()
    except (TypeError, ValueError):
        raise ProblemError(
            f"{checks.shown(body)} cannot be sent as JSON; use finite numbers, text, lists and tables"
        ) from None


def blocking(function: Callable[..., Awaitable[T]], *arguments: object) -> T:
    """Call it on a loop of its own, since the calling thread may or may not have one."""
    with anyio.from_thread.start_blocking_portal() as portal:
        return portal.call(function, *arguments)
