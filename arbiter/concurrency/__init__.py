"""Tasks, queues and locks: gevent's in a patched process, and threads' otherwise.

The choice is made at each call, never at import, because gunicorn patches after the fork. The
client uses `flag` and `signals`, so those two and this file import nothing of gevent.
"""
