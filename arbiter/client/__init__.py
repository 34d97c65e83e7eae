"""The Python client of an Arbiter server. It imports none of the server's code."""

from arbiter.client.client import Client
from arbiter.client.faults import Refused, Unreachable
from arbiter.client.following import Message
from arbiter.client.writers import LogWriter, RunWriter

__all__ = ["Client", "LogWriter", "Message", "Refused", "RunWriter", "Unreachable"]
