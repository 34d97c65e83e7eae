from arbiter.server.hooks import *  # noqa: F403
