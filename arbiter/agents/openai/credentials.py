"""The headers whose values come from the environment, and keeping those values out of errors."""

import json
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import httpx

from arbiter.errors import AgentFailed

#: A shorter value, such as `1` or `eu`, is redacted only where it is a whole word.
DISTINCTIVE_CHARACTERS = 6


@dataclass(frozen=True)
class Credentials:
    headers: httpx.Headers = field(repr=False)

    def redact(self, text: str) -> str:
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
        raise AgentFailed(f"the server's environment has no {name}")
    # httpx would refuse it too, but with a message that quotes the value.
    if not (value.isascii() and value.isprintable()):
        raise AgentFailed(f"the server's {name} holds a character that no header can carry")
    return value
