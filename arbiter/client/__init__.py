"""The Python client. It imports nothing of the server."""

from arbiter.client.client import Client
from arbiter.client.faults import Refused, Unreachable
from arbiter.client.following import Message

__all__ = ["Client", "Message", "Refused", "Unreachable"]
