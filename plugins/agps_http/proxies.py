"""Which proxy the environment names for a URL."""

import contextlib
import ipaddress
from urllib.parse import SplitResult, urlsplit

DEFAULT_PORTS = {"http": 80, "https": 443}


def proxy_for(url: SplitResult) -> str | None:
    """Loopback never has one."""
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
    """Whether an entry of NO_PROXY covers the URL. One that cannot be read covers none."""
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
