"""Warning the operator when the WSGI server cannot hold many streams open."""

import logging
from typing import Any

import gevent

from arbiter.concurrency.primitives import cooperative
from arbiter.runtime import Service

log = logging.getLogger("arbiter")

_HOOKS = "`from arbiter.server.hooks import *` in gunicorn.conf.py"


def _server_advice(environ: dict[str, Any]) -> tuple[str, str] | None:
    """Return the WSGI server's name, and advice on how to serve with gevent.

    It returns None for the test client and `flask run`, which have a thread for every request.
    """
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
    """Whether this request runs in a greenlet of its own.

    Monkey-patching is not enough: a server without gevent's loop serves from its main greenlet.
    """
    return cooperative() and gevent.getcurrent().parent is not None


class ServerCheck(Service):
    """The service that warns, once in each process, of streams that are served without gevent."""

    _warned = False

    def warn_once(self, environ: dict[str, Any]) -> None:
        """Log a warning, the first time that a stream's request has no greenlet of its own.

        Call it for each stream, inside its request.
        """
        if not self._warned and not _has_own_greenlet() and (found := _server_advice(environ)):
            self._warned = True
            log.warning(
                "%s runs without gevent, so each open stream takes one of its few workers or "
                "threads, and other requests will hang. %s",
                *found,
            )
