"""Recognising a model endpoint's errors, and putting them into words."""

import json
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import httpx

from arbiter.agents.openai.retrying import advice_in
from arbiter.net.retry_after import seconds_to_wait

BODY_BYTES = 65_536

#: The JSON members in which endpoints put an error's message, or a nested error.
_MESSAGE_MEMBERS = ("error", "message", "detail", "msg", "status_msg")


@dataclass(eq=False)
class Failure(Exception):
    """The failure of one request to the model. Its `problem` may still quote a secret."""

    problem: str
    temporary: bool = False
    retry_after: float = 0
    #: Whether the endpoint refused the request's body, so that another body may work.
    bad_request: bool = False

    def __str__(self) -> str:
        return self.problem


def status_failure(response: httpx.Response) -> Failure:
    """Build the Failure for an HTTP error status, quoting the response's body."""
    body = b""
    with suppress(httpx.HTTPError):  # The status says enough if the body is cut off.
        for piece in response.iter_bytes():
            if len(body := body + piece) > BODY_BYTES:
                break
    status, text = response.status_code, body.decode("utf-8-sig", "replace").strip()
    advice = advice_in(text, status)
    return Failure(
        f"the model answered HTTP {status}: {explain(text) or response.reason_phrase}",
        advice.temporary,
        seconds_to_wait(response.headers) or advice.wait_seconds,
        bad_request=status in (400, 422) and not advice.exhausted,
    )


def connection_failure(error: httpx.HTTPError, timeout_seconds: float) -> Failure:
    if isinstance(error, httpx.TimeoutException):  # Not tried again: the time has been used up.
        return Failure(f"the model stalled: nothing came for {timeout_seconds:g} s")
    if isinstance(error, httpx.ConnectError):
        return Failure(f"the model cannot be reached: {error}", temporary=True)
    return Failure(f"the connection to the model was cut: {error}", temporary=True)


def raise_reported_error(holder: dict[str, Any]) -> None:
    """Raise Failure if a chunk, a choice or a delta of a 200 response reports an error."""
    if (error := _error_in(holder)) is None:
        return
    problem, advice = f"the model failed in mid-answer: {explain(error)}", advice_in(holder)
    raise Failure(problem, advice.temporary, advice.wait_seconds)


def explain(error: Any) -> str:
    """Extract the message from an endpoint's error, or else return the whole error as JSON."""
    if isinstance(error, str):
        with suppress(ValueError, RecursionError):  # A proxy quotes the JSON that it was sent.
            if isinstance(quoted := json.loads(error), dict | list):
                return explain(quoted)
        return error
    if isinstance(error, list) and len(error) == 1:  # As Gemini wraps its errors.
        return explain(error[0])
    # A validation error has a `loc`, and without that its words do not say what was refused.
    if isinstance(error, dict) and "loc" not in error:
        words = next(
            (error[name] for name in _MESSAGE_MEMBERS if _says_something(error.get(name))), ""
        )
        metadata = error.get("metadata")  # OpenRouter has the provider's own words here.
        raw = metadata.get("raw") if isinstance(metadata, dict) else None
        if words:
            return explain(words) + (f": {explain(raw)}" if raw else "")
    return json.dumps(error, ensure_ascii=False)


def _says_something(value: object) -> bool:
    return bool(value) and isinstance(value, str | dict | list)


def _error_in(holder: dict[str, Any]) -> Any:
    match holder:
        case {"error": error} if error:
            return error if _says_something(error) else holder
        case {"x_groq": {"error": error}} if error:
            return error
        case {"base_resp": {"status_code": code} as error} if code:  # MiniMax.
            return error
        case {"object": "error" | "Error"} | {"type": "error"}:
            return holder
        case {"message": str(words)} | {"detail": words} | {"msg": words} if words:
            return None if holder.get("choices") else holder
    return None
