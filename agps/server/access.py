"""This module decides where the server listens, and who may use it."""

import hmac
import ipaddress
import os
import socket
from urllib.parse import urlsplit

from agps.errors import ProblemError
from agps.processes import keep_alive_options

MIN_TOKEN_LENGTH = 16
MAKE_TOKEN = 'python -c "import secrets; print(secrets.token_urlsafe())"'


def read_token(variable: str) -> str | None:
    token = os.environ.get(variable, "").strip()
    if token and not (len(token) >= MIN_TOKEN_LENGTH and token.isascii() and token.isprintable()):
        raise ProblemError(
            f"the token in {variable} is not {MIN_TOKEN_LENGTH} or more ASCII characters; make one with {MAKE_TOKEN}"
        )
    return token or None


def listen(host: str, port: int, token: str | None, variable: str) -> socket.socket:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda each: each[0] != socket.AF_INET)
        if token is None and not _is_loopback(str(address[0])):
            raise ProblemError(
                f"--host {host} lets other machines run simulations, so it needs a token; "
                f"set {variable} to the output of {MAKE_TOKEN}"
            )
        listener = socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        raise ProblemError(f"cannot listen on {host} port {port} ({error}); give another --host or --port") from None
    # Connections inherit this, and it is how a client that vanishes without a word is noticed.
    for option in keep_alive_options():
        listener.setsockopt(*option)
    return listener


def bears_token(authorization: str, token: str) -> bool:
    scheme, _, given = authorization.partition(" ")
    return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), token.encode())


def names_loopback(host_header: str) -> bool:
    """Tell whether a Host header names loopback. A web page that points its own name there still sends that name."""
    try:
        host = urlsplit(f"//{host_header}").hostname or ""
    except ValueError:
        return False
    return host == "localhost" or _is_loopback(host)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
