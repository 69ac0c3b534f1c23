"""The URLs of a pool. No message quotes one whole, for it might hold a secret."""

import ipaddress
from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import SplitResult, urlsplit

from agps import ProblemError


@dataclass(frozen=True)
class Address:
    parts: SplitResult

    def __str__(self) -> str:
        return self.parts._replace(query="").geturl()

    def url(self, route: str = "") -> str:
        return self.parts._replace(path=self.parts.path.rstrip("/") + route if route else self.parts.path).geturl()

    @property
    def proxy(self) -> str | None:
        """The one that the environment names for this host. Loopback never has one."""
        from urllib.request import getproxies, proxy_bypass

        if _is_local(self.parts.hostname or "") or proxy_bypass(self.parts.netloc):
            return None
        proxies = getproxies()
        proxy = proxies.get(self.parts.scheme) or proxies.get("all")
        return f"http://{proxy}" if proxy and "://" not in proxy else proxy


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


def _is_local(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return f".{host.rstrip('.')}".endswith(".localhost")
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified
