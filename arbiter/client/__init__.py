"""The Python client. It imports nothing of the server."""

from arbiter.client.client import Client
from arbiter.client.following import Message
from arbiter.client.transport import Refused, Unreachable

__all__ = ["Client", "Message", "Refused", "Unreachable"]
