"""Mapping providers' finish reasons to three common ones. An unlisted reason is a failure."""

import re
from typing import Any

from arbiter.agents.openai.failures import Failure
from arbiter.agents.openai.retrying import advice_in

_WORDS = {
    "stop": """
        stop stop_sequence stop_word end end_turn eos eos_token complete completed finished normal
        tool_calls tool_call tool_use function_call
    """,
    "length": """
        length model_length max_length max_tokens max_output_tokens token_limit
        model_context_window_exceeded
    """,
    "content_filter": """
        content_filter content_filtered safety image_safety recitation blocklist spii
        prohibited_content guardrail_intervened refusal sensitive
    """,
}
_MEANINGS = {
    word.replace("_", ""): meaning for meaning, words in _WORDS.items() for word in words.split()
}
_NO_REASON = ("", "null", "none")
_NATIVE_FAILURE = re.compile("error|fail|malformed|unexpected|abort|cancel|timeout|insufficient")


def finish_reason(choice: dict[str, Any]) -> str | None:
    """Return why a choice ended: `stop`, `length` or `content_filter`, or None if it has not."""
    given, native = choice.get("finish_reason"), choice.get("native_finish_reason")
    reason, native_reason = _normalized(given), _normalized(native)
    unknown = reason not in _MEANINGS and reason not in _NO_REASON
    # OpenRouter passes the provider's own word on, and may call it `stop` though it is a failure.
    if unknown or _NATIVE_FAILURE.search(native_reason):
        words = f"{given!r} ({native})" if native and native != given else repr(given)
        problem = f"the model did not complete its answer: the finish reason is {words}"
        raise Failure(problem, advice_in([given, native]).temporary)
    meaning = _MEANINGS.get(reason)
    return _MEANINGS.get(native_reason, meaning) if meaning == "stop" else meaning


def _normalized(reason: object) -> str:
    """Normalise a finish reason, so that `end_turn`, `END_TURN` and `endTurn` are equal.

    The detail that Gemini adds after a colon is dropped.
    """
    return re.sub(r"[\s_-]", "", str(reason or "").partition(":")[0]).lower()
