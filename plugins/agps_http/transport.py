"""Each request has a connection of its own, so cancelling closes it, and nothing is tied to an event loop."""

import functools
import ssl
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import anyio.to_thread

from agps import EvaluationError, ProblemError
from agps.processes import keep_alive_options
from agps_http.addresses import Address
from agps_http.headers import Headers
from agps_http.replies import Reply, read_retry_after

if TYPE_CHECKING:
    import httpx2

MAX_REPLY_BYTES = 2**26  # room for the most numbers that a simulation may give, with all their digits


class NoReplyError(Exception):
    def __init__(self, message: str, connected: bool = False, silent: bool = False) -> None:
        super().__init__(message)
        self.connected = connected  # and then the server hung up
        self.silent = silent


@dataclass(frozen=True)
class Transport:
    headers: Headers
    connect_timeout: float
    max_reply_bytes: int
    ca_file: str | None

    async def send(
        self, address: Address, route: str, body: bytes | None, on_connected: Callable[[], object] = object
    ) -> Reply:
        """POST the body, or GET if there is none."""

        async def trace(event: str, details: dict[str, Any]) -> None:
            if event.endswith("send_request_headers.started") and details["request"].method != b"CONNECT":
                on_connected()

        client = await anyio.to_thread.run_sync(self._client, address)  # imports and certificates would block
        import httpx2

        # Compression is declined, so that the size limit holds for what is kept in memory.
        headers = {"accept": "application/json", **self.headers.filled(), "accept-encoding": "identity"}
        if body is not None:
            headers["content-type"] = "application/json"
        method, content = "GET" if body is None else "POST", bytearray()
        url, place = address.url(route), address.shown(route)
        try:
            async with (
                client,
                client.stream(method, url, content=body, headers=headers, extensions={"trace": trace}) as response,
            ):
                said, announced = f"{place} replied {response.status_code}", response.headers.get("content-length", "")
                self._check_size(int(announced) if announced.isdecimal() else 0, said)
                async for chunk in response.stream:  # type: ignore[union-attr]
                    content += chunk
                    self._check_size(len(content), said)
        except httpx2.InvalidURL:
            raise ProblemError(f"url {address} is not valid; check its host name") from None
        except httpx2.TransportError as error:
            connected = not isinstance(error, httpx2.ConnectError | httpx2.ConnectTimeout | httpx2.ProxyError)
            cause = self.headers.redact(f"{type(error).__name__}: {error}".rstrip(": "))[:500]
            what = "closed the connection" if connected else "cannot be reached"
            raise NoReplyError(f"{place} {what} ({cause})", connected) from None
        wait = read_retry_after(response.headers.get("retry-after", ""))
        return Reply(address, route, response.status_code, content.decode(errors="replace"), wait, self.headers.redact)

    def _check_size(self, size: int, said: str) -> None:
        if size > self.max_reply_bytes:
            raise EvaluationError(
                f"{said} with more than {self.max_reply_bytes} bytes; send less, or raise max_reply_bytes"
            )

    def _client(self, address: Address) -> "httpx2.AsyncClient":
        import httpx2

        verify = _tls_context(self.ca_file)
        try:
            transport = httpx2.AsyncHTTPTransport(
                verify=verify, proxy=address.proxy, socket_options=keep_alive_options()
            )
        except (ValueError, ImportError, httpx2.InvalidURL):  # its message would quote the proxy's password
            raise ProblemError(
                f"the environment's proxy cannot be used for {address}; name an http proxy, or add the host to NO_PROXY"
            ) from None
        timeout = httpx2.Timeout(None, connect=self.connect_timeout)
        return httpx2.AsyncClient(transport=transport, timeout=timeout, trust_env=False)


@functools.cache
def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    import httpx2

    if ca_file is None:
        return httpx2.create_ssl_context()
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise ProblemError(f"ca_file {ca_file} cannot be read ({error}); give a PEM file of certificates") from None
