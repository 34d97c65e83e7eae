"""An HTTP client for one URL, which goes through the environment's proxy unless NO_PROXY says no.

httpx reads those variables by itself, but it takes no network in NO_PROXY, and one entry that it
cannot read stops it from making any client at all.
"""

import ipaddress
import re
from typing import Any
from urllib.request import getproxies_environment

import httpx

from arbiter.errors import ArbiterError
from arbiter.net.tls import tls_context

_DEFAULT_PORTS = {"http": 80, "https": 443}


def http_client(url: str | httpx.URL, **options: Any) -> httpx.Client:
    """Make an httpx client for `url`, with the proxy that the environment names for it.

    `options` go to `httpx.Client`. The proxy is chosen once, so send only to the origin of `url`.
    """
    target = httpx.URL(url)
    proxy = _proxy_for(target)
    try:
        transport = httpx.HTTPTransport(verify=tls_context(), proxy=proxy)
    except ImportError:
        raise ArbiterError("a SOCKS proxy needs a package: pip install 'httpx[socks]'") from None
    except (ValueError, httpx.InvalidURL):
        # The value is left out, since it may hold a password.
        names = f"{target.scheme.upper()}_PROXY or ALL_PROXY"
        raise ArbiterError(f"{names} is not a URL like http://proxy:3128") from None
    return httpx.Client(transport=transport, trust_env=False, **options)


def _proxy_for(url: httpx.URL) -> str | None:
    settings = getproxies_environment()  # `getproxies` crashes a forked process on macOS.
    proxy = settings.get(url.scheme) or settings.get("all")
    entries = settings.get("no", "").lower().replace(",", " ").split()
    if not proxy or any(_exempts(entry, url) for entry in entries):
        return None
    return proxy if "://" in proxy else f"http://{proxy}"


def _exempts(entry: str, url: httpx.URL) -> bool:
    """Return whether one NO_PROXY entry covers the URL. A malformed entry covers nothing."""
    scheme, is_url, host = entry.rpartition("://")
    if scheme not in ("", "all", url.scheme):
        return False
    if is_url:
        host = host.partition("/")[0]
    # The colons of an IPv6 address begin no port, unless the address is in brackets.
    if with_port := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", host):
        host = with_port[1]
        if int(with_port[2]) != (url.port or _DEFAULT_PORTS.get(url.scheme)):
            return False
    if host == "*" or (is_url and not host):
        return True
    try:
        address = ipaddress.ip_address(url.host)
    except ValueError:
        names = (url.host, url.raw_host.decode())  # An international name has two spellings.
        return any(_covers_name(host, name, exact=bool(is_url)) for name in names)
    try:
        return address in ipaddress.ip_network(re.sub(r"[\[\]]", "", host), strict=False)
    except ValueError:
        return False


def _covers_name(pattern: str, name: str, exact: bool) -> bool:
    """Return whether a NO_PROXY domain pattern matches a host name.

    A domain covers itself and, unless `exact`, its subdomains. `*.domain` covers only subdomains.
    """
    domain, name = pattern.lstrip("*").strip("."), name.rstrip(".")
    if name == domain:
        return not pattern.startswith("*.")
    return name.endswith(f".{domain}") and (pattern.startswith("*") or not exact)
