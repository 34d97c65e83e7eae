"""A conversation as OpenAI's chat completions take it, in a form that strict models accept.

It begins with the user, no content is empty, no two messages of the user's or of the assistant's
are adjacent, each call has an id of its own and is followed by a result, and the assistant follows
those.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

from arbiter.conversations.files import parse_data_url
from arbiter.conversations.fold import FOR_THE_MODEL
from arbiter.conversations.parts import Message, Part, is_call, parts_of, tool_name
from arbiter.formats import jsontext
from arbiter.runs.inputs import text_of
from arbiter.runs.tools import denial, output_text

ModelMessage = dict[str, Any]

#: What stands where a strict model needs a message, and the conversation has none.
_FILLERS = {"user": "(No message.)", "assistant": "(No answer.)"}


def texts_of(messages: Iterable[Message]) -> list[ModelMessage]:
    """Reduce messages to their text, as `run.messages` has them.

    A browser's system messages are left out, since it is not to instruct the model.
    """
    texts = ({"role": each["role"], "content": text_of(parts_of(each))} for each in messages)
    return [m for m in texts if m["role"] == "user" or (m["role"] == "assistant" and m["content"])]


def history_of(messages: Iterable[Message], inline: Callable[[str], str]) -> list[ModelMessage]:
    """Convert the AI SDK's messages. `inline` turns the URL of a stored file into a data URL."""
    history: list[ModelMessage] = []
    call_ids: set[str] = set()
    for message in messages:
        if message["role"] == "user":
            content = [each for part in parts_of(message) for each in _user_part(part, inline)]
            _append(history, {"role": "user", "content": _joined(content) or _FILLERS["user"]})
        elif message["role"] == "assistant":
            for said in _assistants(parts_of(message), call_ids):
                _append(history, said)
    return history


def _append(history: list[ModelMessage], new: ModelMessage) -> None:
    before = history[-1]["role"] if history else None
    if (before, new["role"]) in ((None, "assistant"), ("tool", "user")):
        role = "assistant" if before else "user"
        history.append({"role": role, "content": _FILLERS[role]})
    elif before == new["role"] != "tool":
        both = [history.pop()["content"], new["content"]]
        new["content"] = _joined([part for content in both for part in _as_parts(content)])
    history.append(new)


def _as_parts(content: Any) -> list[dict[str, Any]]:
    return [{"type": "text", "text": content}] if isinstance(content, str) else content or []


def _joined(parts: list[dict[str, Any]]) -> Any:
    """Make a message's content. Text alone is a string, which every model takes."""
    if all(part["type"] == "text" for part in parts):
        return "\n\n".join(part["text"] for part in parts)
    return parts


def _user_part(part: Part, inline: Callable[[str], str]) -> Iterator[dict[str, Any]]:
    if part.get("type") == "text" and isinstance(text := part.get("text"), str) and text.strip():
        yield {"type": "text", "text": text}
    elif part.get("type") == "file" and isinstance(part.get("url"), str):
        url, media_type = inline(part["url"]), str(part.get("mediaType"))
        name, is_inline = str(part.get("filename") or "file"), url.startswith("data:")
        is_text = media_type.startswith("text/") or media_type.endswith(("json", "xml"))
        if is_text and (found := parse_data_url(url)):
            yield {"type": "text", "text": f"{name}:\n{found[1].decode(errors='replace')}"}
        elif media_type.startswith("image/") and url.startswith(("data:", "http")):
            yield {"type": "image_url", "image_url": {"url": url}}
        elif media_type == "application/pdf" and is_inline:
            yield {"type": "file", "file": {"filename": name, "file_data": url}}
        else:
            yield {"type": "text", "text": f"(A file is attached: {name}, {media_type}.)"}


def _assistants(parts: list[Part], call_ids: set[str]) -> Iterator[ModelMessage]:
    """Split an answer where the model was asked again: after each group of calls."""
    texts: list[str] = []
    calls: list[Part] = []
    for part in [*parts, None]:
        text = part.get("text") if part and part.get("type") == "text" else None
        has_text = isinstance(text, str) and bool(text.strip())
        if part is None or (calls and (has_text or part.get("type") == "step-start")):
            yield from _step("\n\n".join(texts), calls, call_ids)
            texts, calls = [], []
        if has_text:
            texts.append(str(text))
        elif part and is_call(part):
            calls.append(part)


def _step(text: str, calls: list[Part], call_ids: set[str]) -> list[ModelMessage]:
    if not calls:
        return [{"role": "assistant", "content": text}] if text else []
    asked, results = [], []
    for call in calls:
        call_id = str(call["toolCallId"])
        while call_id in call_ids:
            call_id = f"{call['toolCallId']}_{len(call_ids)}_{len(call_id)}"
        call_ids.add(call_id)
        arguments = jsontext.dumps(call["input"] if isinstance(call.get("input"), dict) else {})
        function = {"name": tool_name(call), "arguments": arguments}
        asked.append({"id": call_id, "type": "function", "function": function, **_extras(call)})
        results.append({"role": "tool", "tool_call_id": call_id, "content": result_text(call)})
    return [{"role": "assistant", "content": text or None, "tool_calls": asked}, *results]


def _extras(call: Part) -> dict[str, Any]:
    match call:
        case {"callProviderMetadata": dict(kept)} if isinstance(kept.get(FOR_THE_MODEL), dict):
            return {k: v for k, v in kept[FOR_THE_MODEL].items() if k == "extra_content"}
    return {}


def result_text(call: Part) -> str:
    """Say what became of a call, for the model."""
    match call:
        case {"state": "output-available"}:
            return output_text(call.get("output"))
        case {"state": "output-error"}:
            return f"Error: {call.get('errorText')}"
        case {"state": "approval-responded", "approval": {"approved": True}}:
            return "The user has approved this call. It has not run yet."
        case {"approval": {"approved": False, "reason": str(reason)}} if reason:
            return denial(reason)
        case {"state": "output-denied" | "approval-responded"}:
            return denial(None)
    return "This call has no result."
