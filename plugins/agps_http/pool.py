"""A Pool holds servers that run the same simulation. It decides which to ask, and what to do when one is silent."""

import concurrent.futures
import contextlib
import functools
import json
import os
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any, TypeVar

import anyio
import anyio.from_thread

from agps import AgpsError, EvaluationError, EvaluatorUnavailableError, ProblemError
from agps.plugin import checks, waiting
from agps_http.addresses import read_addresses
from agps_http.headers import Headers
from agps_http.member import Member
from agps_http.replies import Reply
from agps_http.transport import NoReplyError, Transport

T = TypeVar("T")
Ask = Callable[[Member], Awaitable[Reply]]
MAX_BACKOFF = 60.0
MAX_RETRY_AFTER = 3600.0
REPLY_TIMEOUTS = 3  # times connect_timeout, for the reply to a request that needs no simulation
OVERDUE = 0.5  # seconds beyond twice the slowest reply, after which giving up a call marks its server as doubtful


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
        description: str = "",
        cancellable: bool = True,
    ) -> None:
        """`description` is the route that answers a GET, and `cancellable` whether hanging up ends a simulation."""
        self._description = description
        self._slowest = 0.0
        self._members = [Member(address, cancellable) for address in read_addresses(url)]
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
        """Return the pool's parts of a fingerprint. The URLs stand for the simulation only when nothing better does."""
        parts = {"the headers": repr(self._transport.headers.public)}
        if version is not None:
            parts["the version"] = version
        if reported is not None:
            parts["the server's simulation"] = reported
        if version is None and reported is None:
            parts["the URLs"] = repr(sorted(member.address.url() for member in self._members))
        return parts

    def expect_workers(self, reply: Reply, workers: int) -> None:
        """Note how many simulations the server that gave this reply runs at once."""
        for member in self._members:
            if member.address == reply.address:
                member.backlog.workers = workers

    async def simulate(self, route: str, body: object) -> Reply:
        """Return the reply of the least busy member that gives one. Only its work on the point counts as time."""
        troubles: dict[Member, NoReplyError] = {}
        if reply := await self._first_reply(functools.partial(self._simulate_on, route, encode(body)), troubles):
            return reply
        for member, trouble in troubles.items():
            if trouble.connected:  # a point that crashes its handler, or a tunnel with nothing behind it?
                with contextlib.suppress(NoReplyError):
                    await self._attempt(member, self._describe)
                    raise EvaluationError(f"{trouble} at this point, though it answers other requests")
        raise self._unavailable(troubles)

    async def inquire(self, route: str, body: object, limited: bool) -> Reply:
        """Return the reply to a POST that simulates nothing. Without a limit, it may wait behind simulations."""
        troubles: dict[Member, NoReplyError] = {}
        ask = functools.partial(self._inquire_of, route=route, content=encode(body), limited=limited)
        if reply := await self._first_reply(ask, troubles, outwait_silence=False):
            return reply
        raise self._unavailable(troubles)

    async def survey(self) -> list[Reply]:
        """Return the replies to a GET of all members that are up, which is at least one."""
        replies: dict[Member, Reply] = {}
        troubles: dict[Member, NoReplyError] = {}
        errors: list[AgpsError] = []

        async def ask(member: Member, scope: anyio.CancelScope) -> None:
            try:
                replies[member] = await self._attempt(member, self._describe)
            except NoReplyError as error:
                troubles[member] = error
            except AgpsError as error:
                errors.append(error)
                scope.cancel()
            else:
                all_in = all(each in replies or (each.doubtful and each.resting) for each in self._members)
                grace = 0 if all_in else self._transport.connect_timeout
                scope.deadline = min(scope.deadline, anyio.current_time() + grace)

        for attempt in range(self._retries + 1):
            await self._back_off(attempt, troubles)
            async with anyio.create_task_group() as tasks:
                for member in self._members:
                    tasks.start_soon(ask, member, tasks.cancel_scope)
            if errors:
                raise errors[0]
            if replies:
                for member in set(self._members) - replies.keys():
                    member.doubtful = True
                    member.rest()
                return [replies[member] for member in self._members if member in replies]
            if all(trouble.silent for trouble in troubles.values()):
                break
        raise self._unavailable(troubles)

    async def _first_reply(
        self, ask: Ask, troubles: dict[Member, NoReplyError], outwait_silence: bool = True
    ) -> Reply | None:
        for attempt in range(self._retries + 1):
            await self._back_off(attempt, troubles)
            untried = list(self._members)
            while untried:
                untried.remove(member := min(untried, key=Member.rank))
                try:
                    return await self._attempt(member, ask)
                except NoReplyError as error:
                    troubles[member] = error
            if not outwait_silence and all(trouble.silent for trouble in troubles.values()):
                break
        return None

    async def _attempt(self, member: Member, ask: Ask) -> Reply:
        wait = member.not_before - time.monotonic()
        if wait > MAX_RETRY_AFTER:
            raise NoReplyError(f"{member.address} asks to be left alone for {wait:.0f} s")
        member.in_flight += 1
        member.used_at = time.monotonic()
        try:
            if wait > 0:
                with waiting(f"{member.address}, which asks to be left alone for {wait:.0f} s", restart=True):
                    await anyio.sleep(wait)
            reply = await ask(member)
            if reply.busy:
                member.not_before = max(member.not_before, time.monotonic() + reply.retry_after)
                raise NoReplyError(str(reply))
        except NoReplyError:
            member.rest()
            raise
        finally:
            member.in_flight -= 1
        return reply

    async def _simulate_on(self, route: str, content: bytes, member: Member) -> Reply:
        if member.doubtful:
            member.rest()  # so that other points go elsewhere meanwhile
            await self._describe(member)
        began = time.monotonic()
        try:
            reply = await member.backlog.call(functools.partial(self._transport.send, member.address, route, content))
        except anyio.get_cancelled_exc_class():
            member.doubtful |= time.monotonic() - began > 2 * self._slowest + OVERDUE
            raise
        self._slowest = max(self._slowest, time.monotonic() - began)
        return reply

    async def _describe(self, member: Member) -> Reply:
        return await self._inquire_of(member, self._description, None, limited=True)

    async def _inquire_of(self, member: Member, route: str, content: bytes | None, limited: bool) -> Reply:
        place, patience = member.address.shown(route), REPLY_TIMEOUTS * self._transport.connect_timeout
        with waiting(f"a reply from {place}", restart=True), anyio.move_on_after(patience if limited else None):
            reply = await self._transport.send(member.address, route, content)
            if reply.status == 504:  # a gateway's time-out is about the point if there is one, and else the server
                raise NoReplyError(str(reply))
            member.note_alive()
            return reply
        member.doubtful = True
        member.rest(10 * patience)  # so that trying it again costs little of the run's time
        raise NoReplyError(
            f"{place} takes the connection but gives no reply in {patience:g} s (if it is just slow, raise "
            "connect_timeout)",
            silent=True,
        )

    async def _back_off(self, attempt: int, troubles: Mapping[Member, NoReplyError]) -> None:
        if attempt:
            with waiting(f"a server ({_causes(troubles)})", restart=True):
                await anyio.sleep(min(self._backoff * 2 ** (attempt - 1), max(MAX_BACKOFF, self._backoff)))

    def _unavailable(self, troubles: Mapping[Member, NoReplyError]) -> EvaluatorUnavailableError:
        tries = "" if all(trouble.silent for trouble in troubles.values()) else f" after {self._retries} retries"
        return EvaluatorUnavailableError(
            f"no server is available{tries}: {_causes(troubles)}. Check url and the server, then run again"
        )


def _causes(troubles: Mapping[Member, NoReplyError]) -> str:
    return "; ".join(map(str, troubles.values()))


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
    """Call an async function on a loop of its own, since the calling thread may or may not have one.

    It yields to Ctrl-C in the main thread, and to cancellation in a worker thread of anyio.
    """
    with anyio.from_thread.start_blocking_portal() as portal:
        outcome = portal.start_task_soon(function, *arguments)
        while not concurrent.futures.wait([outcome], 0.1).done:
            with contextlib.suppress(RuntimeError):  # it is not such a thread
                anyio.from_thread.check_cancelled()
        return outcome.result()
