"""An app that patches with gevent by itself, whatever server it is on."""

import gevent.monkey

gevent.monkey.patch_all()

from wsgi import app  # noqa: E402, F401
