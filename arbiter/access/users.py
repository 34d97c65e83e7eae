"""Checking that what a host's login gives names exactly one user."""

import inspect
import re
from uuid import UUID

#: The text of a missing id, alone or after a namespace, as `f"support:{id}"` makes it.
_NOBODY = re.compile(r"False|(.*:)?None(:.*)?|([^:]*:)?", re.DOTALL)
#: The text of an object's address in memory, which the next user's object gets too.
_ADDRESS = re.compile(r" at 0x[0-9A-Fa-f]+>")


def user_name(found: object) -> str | None:
    """Return a user's id as a string, or None if it stands for nobody.

    Nobody is None, False, a blank string, or the text that those leave in an f-string.

    :raises TypeError: If several users could share the value, as with True or a user object.
    """
    if inspect.iscoroutine(found):
        found.close()  # Or Python would also warn that it was never awaited.
    # The text and `isinstance` both see through a proxy, which `is None` would not.
    if isinstance(found, str | int | UUID | None):
        name = str(found)
        if _NOBODY.fullmatch(name.strip()):
            return None
        if name != "True" and not _ADDRESS.search(name):
            return name
    raise TypeError("user() must return a str, an int or a UUID that names one user, or None")
