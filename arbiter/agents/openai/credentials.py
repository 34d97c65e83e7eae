"""Reading a model's secret headers from the environment, and redacting them from errors."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import httpx

from arbiter.agents.agent import PrivateFailure

#: The length from which a secret is redacted even inside a word. A shorter one, such as `1` or
#: `eu`, is redacted only as a whole word.
DISTINCTIVE_CHARACTERS = 6


@dataclass(frozen=True)
class Credentials:
    """The secret headers that are sent to a model."""

    headers: httpx.Headers = field(repr=False)

    def redact(self, text: str) -> str:
        """Replace each header's value in `text` with `[key]`."""
        values = set(self.headers.values())
        values |= {value.split()[-1] for value in values}  # The token of `Bearer token`.
        values |= {json.dumps(value)[1:-1] for value in values}
        patterns = [
            re.escape(value)
            if len(value) >= DISTINCTIVE_CHARACTERS
            else rf"(?<!\w){re.escape(value)}(?!\w)"
            for value in sorted(values, key=len, reverse=True)
        ]
        return re.sub("|".join(patterns), "[key]", text) if patterns else text


def read_credentials(api_key_env: str | None, headers_env: Mapping[str, str]) -> Credentials:
    headers = httpx.Headers()
    if api_key_env:
        headers["Authorization"] = f"Bearer {_variable(api_key_env)}"
    for header, variable in headers_env.items():
        headers[header] = _variable(variable)
    return Credentials(headers)


def _variable(name: str) -> str:
    value = os.environ.get(name, "").strip()
    if not value:
        raise PrivateFailure(f"the server's environment has no {name}")
    # httpx would refuse it too, but with a message that quotes the value.
    if not (value.isascii() and value.isprintable()):
        raise PrivateFailure(f"the server's {name} holds a character that no header can carry")
    return value
