"""Avoiding two look-ups that crash a process on macOS if it was forked, as a worker is.

Both call system frameworks that do not survive a fork: urllib's `getproxies`, when the environment
names no proxy, and libpq's search for Kerberos credentials before each connection.
"""

import os
import sys
from urllib.request import getproxies_environment


def _is_macos() -> bool:
    return sys.platform == "darwin"


def libpq_defaults() -> dict[str, str]:
    """Return the parameters that keep one connection from Kerberos, unless the user asks for it."""
    return {"gssencmode": os.environ.get("PGGSSENCMODE", "disable")} if _is_macos() else {}


def avoid_system_frameworks() -> None:
    """Set this process's environment so that no library of the host's makes either look-up."""
    if _is_macos():
        os.environ.setdefault("PGGSSENCMODE", "disable")
        if not getproxies_environment():
            os.environ["no_proxy"] = "*"
