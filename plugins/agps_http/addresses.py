"""This module reads the URLs of a pool. No message quotes one whole, for it might hold a secret."""

import contextlib
import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import SplitResult, urlsplit

from agps import ProblemError

DEFAULT_PORTS = {"http": 80, "https": 443}


@dataclass(frozen=True)
class Address:
    parts: SplitResult

    def __str__(self) -> str:
        return self.shown("")

    def shown(self, route: str) -> str:
        return Address(self.parts._replace(query="")).url(route)

    def url(self, route: str = "") -> str:
        return self.parts._replace(path=self.parts.path.rstrip("/") + route if route else self.parts.path).geturl()

    @property
    def proxy(self) -> str | None:
        return proxy_for(self.parts)


def read_addresses(url: object) -> list[Address]:
    urls = [url] if isinstance(url, str) else url
    if not isinstance(urls, Sequence) or not urls or not all(isinstance(each, str) for each in urls):
        raise ProblemError('url is neither a URL nor a list of them; give one such as "http://127.0.0.1:8421"')
    labels = ["url"] if isinstance(url, str) else [f"url[{index}]" for index in range(len(urls))]
    return list(dict.fromkeys(map(_read_address, labels, urls)))


def _read_address(label: str, url: str) -> Address:
    try:
        parts = urlsplit(url)
        if "@" in parts.netloc:
            raise ProblemError(
                f"{label} holds a user name or password; keep secrets in the environment, "
                'and give token_env, or headers = { Authorization = "Basic ${NAME}" }'
            )
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ProblemError:
        raise
    except ValueError:
        valid = False
    if not valid or " " in url or not url.isprintable():
        raise ProblemError(f'{label} is not a valid http or https URL; give one such as "http://127.0.0.1:8421"')
    return Address(parts._replace(path=parts.path or "/", fragment=""))


def proxy_for(url: SplitResult) -> str | None:
    """Return the proxy that the environment sets for a URL, or None. Loopback never has one."""
    from urllib.request import getproxies, proxy_bypass

    proxies = getproxies()
    proxy = proxies.get(url.scheme) or proxies.get("all")
    if not proxy or _is_local(url.hostname or ""):
        return None
    # urllib knows the system's own list on macOS and Windows, but no networks, wildcards or IPv6 in NO_PROXY.
    if any(_exempts(entry.strip(), url) for entry in proxies.get("no", "").split(",")) or proxy_bypass(url.netloc):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _exempts(entry: str, url: SplitResult) -> bool:
    """Tell whether an entry of NO_PROXY covers the URL. One that cannot be read covers none."""
    scheme, _, pattern = entry.lower().rpartition("://")
    host = (url.hostname or "").rstrip(".")
    if not entry or scheme not in ("", "all", url.scheme):
        return False
    with contextlib.suppress(ValueError):
        network = ipaddress.ip_network(pattern.replace("[", "").replace("]", ""), strict=False)
        if not pattern.startswith("[") or "]:" not in pattern:  # else what follows is a port
            return ipaddress.ip_address(host) in network
    with contextlib.suppress(ValueError):
        named = urlsplit(f"//{pattern}")
        if not named.path.strip("/") and named.port in (None, url.port or DEFAULT_PORTS[url.scheme]):
            return _names((named.hostname or "*").rstrip("."), host)
    return False


def _names(name: str, host: str) -> bool:
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(name) == ipaddress.ip_address(host)
    domain = name.removeprefix("*")
    return not domain or (host.endswith(domain) if domain.startswith(".") else f".{host}".endswith(f".{domain}"))


def _is_local(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return f".{host.rstrip('.')}".endswith(".localhost")
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified
