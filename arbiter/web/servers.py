"""Telling the operator when the WSGI server cannot hold streams open."""

import logging
from typing import Any

import gevent

from arbiter.concurrency.primitives import cooperative
from arbiter.runtime import Service

log = logging.getLogger("arbiter")

_HOOKS = "`from arbiter.server.hooks import *` in gunicorn.conf.py"


def _mend(environ: dict[str, Any]) -> tuple[str, str] | None:
    """The server, and what mends it. The test client and `flask run` have a thread for everyone."""
    server = environ.get("SERVER_SOFTWARE", "").partition("/")[0]
    if "uwsgi.version" in environ:
        flags = "`--gevent 1000 --gevent-early-monkey-patch`"
        return "uWSGI", f"Start it with {flags}, and leave out `--threads`, or it will crash."
    if server == "gunicorn":
        return "This gunicorn worker", f"Put {_HOOKS}, and leave out `-k` and `worker_class`."
    if server not in ("", "Werkzeug"):
        return server, f"Serve the app with gunicorn, and put {_HOOKS}."
    return None


def _has_own_greenlet() -> bool:
    """Patching is not enough: a server without gevent's loop serves from its main greenlet."""
    return cooperative() and gevent.getcurrent().parent is not None


class ServerCheck(Service):
    _warned = False

    def warn_once(self, environ: dict[str, Any]) -> None:
        """Call it for each stream, in its request."""
        if not self._warned and not _has_own_greenlet() and (found := _mend(environ)):
            self._warned = True
            log.warning(
                "%s runs without gevent, so each open stream takes one of its few workers or "
                "threads, and other requests will hang. %s",
                *found,
            )
