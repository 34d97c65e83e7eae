"""The Flask extension. `front.py` has its methods, and each other module does one job for them."""

from arbiter.extension.front import Arbiter

__all__ = ["Arbiter"]
