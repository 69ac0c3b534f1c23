"""The URLs of a pool. No message quotes one whole, for it might hold a secret."""

from collections.abc import Sequence
from dataclasses import dataclass
from urllib.parse import SplitResult, urlsplit

from agps import ProblemError
from agps_http.proxies import proxy_for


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
