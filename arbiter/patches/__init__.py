"""Every change that Arbiter makes to another library, one to a module.

Each module says why its change is needed, and one that touches a library's insides has a `check`
that those are still there. The checks run at start, so that a new version of a library fails there,
and not in some later request.
"""

import platform
from importlib.metadata import version

from arbiter.errors import SetupError


def expect(library: str, owner: object, *names: str) -> None:
    """Raise SetupError unless `owner`, a part of `library`, has all of the named attributes."""
    if missing := [name for name in names if not hasattr(owner, name)]:
        installed = platform.python_version() if library == "Python" else version(library)
        raise SetupError(
            f"{library} {installed} lacks {', '.join(missing)}, which Arbiter relies on; "
            f"upgrade Arbiter, or install an earlier {library}"
        )
