"""An agent that streams a chat completion from any OpenAI-compatible endpoint."""

import json
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import httpx
from httpx_sse import EventSource, SSEError

from arbiter import concurrency
from arbiter.agents.agent import AgentFailed, Event, Run
from arbiter.tls import tls_context


@dataclass(frozen=True)
class OpenAI:
    base_url: str
    model: str
    api_key_env: str | None = None
    system: str | None = None
    #: How long the model may keep silent.
    timeout_seconds: float = 120

    def __call__(self, run: Run) -> Iterator[str | Event]:
        key = os.environ.get(self.api_key_env, "").strip() if self.api_key_env else None
        if key == "":
            raise AgentFailed(f"the server's environment has no {self.api_key_env}")
        try:
            yield from _interpret(self._chunks(run.message, key))
            return
        except httpx.TimeoutException:
            problem = f"the model stalled: nothing came for {self.timeout_seconds:g} s"
        except httpx.ConnectError as error:
            problem = f"the model cannot be reached: {error}"
        except SSEError:
            problem = "the model did not answer with an event stream; check base_url"
        except httpx.HTTPError as error:
            problem = f"the connection to the model was cut: {error}"
        except (ValueError, LookupError, TypeError, AttributeError):
            problem = "the model sent something that is not a chat completion chunk"
        except AgentFailed as error:
            problem = str(error)
        raise AgentFailed(problem.replace(key, "[key]") if key else problem)

    def _chunks(self, message: str, key: str | None) -> Iterator[Any]:
        """Each chunk of the answer, then None if the endpoint says that it is complete."""
        messages = [{"role": "system", "content": self.system}] if self.system else []
        request = {
            "model": self.model,
            "messages": [*messages, {"role": "user", "content": message}],
            "stream": True,
            "stream_options": {"include_usage": True},
        }
        headers = {"Content-Type": "application/json", "Accept": "text/event-stream"}
        headers |= {"Authorization": f"Bearer {key}"} if key else {}
        url = f"{self.base_url.rstrip('/')}/chat/completions"
        with (
            httpx.Client(verify=tls_context(), timeout=self.timeout_seconds) as http,
            http.stream("POST", url, content=json.dumps(request), headers=headers) as response,
        ):
            if not response.is_success:
                said = _explain(next(response.iter_bytes(4096), b"").decode(errors="replace"))
                raise AgentFailed(f"the model answered HTTP {response.status_code}: {said}")
            events = (event for event in EventSource(response).iter_sse() if event.data)
            while True:
                # httpx's own timeout would count a proxy's keep-alive comments as progress.
                with concurrency.deadline(self.timeout_seconds, httpx.ReadTimeout("")):
                    event = next(events, None)
                if event is None:
                    return
                if event.data.startswith("[DONE]"):
                    yield None
                    return
                if (chunk := json.loads(event.data)).get("error") or event.event == "error":
                    raise AgentFailed(f"the model failed in mid-answer: {_explain(event.data)}")
                yield chunk


def _interpret(chunks: Iterator[Any]) -> Iterator[str | Event]:
    calls: dict[int, dict[str, str]] = {}
    usage, complete = None, False
    for chunk in chunks:
        if chunk is None:
            complete = True
            continue
        usage = chunk.get("usage") or usage
        for choice in chunk.get("choices") or ():
            delta = choice.get("delta") or {}
            if text := delta.get("content") or delta.get("refusal"):
                yield text
            for piece in delta.get("tool_calls") or ():  # A call arrives in pieces.
                blank = {"kind": "", "id": "", "arguments": ""}
                call, function = (
                    calls.setdefault(piece.get("index", 0), blank),
                    piece.get("function") or {},
                )
                call["id"] = piece.get("id") or call["id"]
                call["kind"] += function.get("name") or ""
                call["arguments"] += function.get("arguments") or ""
            complete |= bool(choice.get("finish_reason"))
    if not complete:
        raise AgentFailed("the connection to the model was cut before the answer was complete")
    yield from (Event("tool_call", call) for call in calls.values())
    if usage:
        yield Event("token_usage", usage)


def _explain(body: str) -> str:
    try:
        error = json.loads(body)["error"]
        return str(error["message"] if isinstance(error, dict) else error)
    except (ValueError, LookupError, TypeError):
        return " ".join(body.split())[:300]
