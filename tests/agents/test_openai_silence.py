"""Responses in which the model never answers."""

import json

import pytest

from tests.support.model import DONE, ask, chunk, data, response

THROTTLED = data({"status": "throttled"})


@pytest.mark.parametrize(
    "sent",
    [
        THROTTLED + DONE,
        DONE,
        ": waiting\n\nevent: ping\ndata: {}\n\n" + DONE,
        chunk(prompt_filter_results=[]) + chunk(usage={"total_tokens": 3}) + DONE,
        chunk({"role": "assistant", "content": ""}) + DONE,
        chunk({"tool_calls": [{"index": 0}]}) + DONE,
        data({"type": "response.output_text.delta", "delta": "Another API"}) + DONE,
        response(json.dumps({"choices": [{"message": {}}]}), content_type="application/json"),
    ],
    ids=range(8),
)
def test_a_response_with_no_answer_is_retried_and_then_fails(endpoint, sent):
    outcome = ask(endpoint, sent)
    assert outcome.error.startswith("the model sent no answer") and outcome.items == []
    assert len(endpoint.requests) == 4


def test_the_error_quotes_what_came_in_place_of_an_answer(endpoint):
    assert ask(endpoint, THROTTLED + DONE).error.endswith('{"status": "throttled"}')


def test_thinking_alone_with_no_finish_reason_is_no_answer(endpoint):
    outcome = ask(endpoint, chunk({"reasoning": "Hm"}) + DONE)
    assert outcome.error == "the model sent no answer" and len(endpoint.requests) == 1


@pytest.mark.parametrize("reason", ["stop", "length", "content_filter"])
def test_an_empty_answer_with_a_finish_reason_completes(endpoint, reason):
    outcome = ask(endpoint, chunk({"content": ""}, reason) + DONE)
    assert (outcome.error, outcome.items, len(endpoint.requests)) == (None, [], 1)


def test_an_unknown_chunk_beside_an_answer_is_ignored(endpoint):
    outcome = ask(endpoint, THROTTLED + chunk({"content": "Hello"}) + DONE)
    assert (outcome.error, outcome.items) == (None, ["Hello"])


def test_a_choice_in_the_older_form_is_an_answer(endpoint):
    sent = data({"choices": [{"text": "Hello", "finish_reason": "stop"}]})
    assert ask(endpoint, sent + DONE).items == ["Hello"]
