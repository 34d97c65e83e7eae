"""Which of the providers' errors are tried again, and after how long."""

import json

import pytest

from tests.support.model import HELLO, ask, chunk, data, response

RPC = "type.googleapis.com/google.rpc"


def refusal(body, status=429, *headers):
    return response(json.dumps(body), status, "application/json", headers)


def gemini(delay, quota="GenerateRequestsPerMinutePerProjectPerModel-FreeTier"):
    details = [
        {"@type": f"{RPC}.QuotaFailure", "violations": [{"quotaId": quota}]},
        {"@type": f"{RPC}.RetryInfo", "retryDelay": delay},
    ]
    error = {"code": 429, "message": "You exceeded your current quota", "details": details}
    return [{"error": error | {"status": "RESOURCE_EXHAUSTED"}}]


def relayed(body):
    """As OpenRouter passes a provider's error on."""
    return {"error": {"code": 429, "message": "Failed", "metadata": {"raw": json.dumps(body)}}}


@pytest.mark.parametrize(
    "sent",
    [
        data({"error": {"type": "overloaded_error"}}),
        "event: error\n" + data({"type": "error", "error": {"type": "api_error", "message": "x"}}),
        data({"error": {"type": "rate_limit_error", "message": "x"}}),
        data({"error": {"type": "server_error", "code": None, "message": "x"}}),
        data({"error": {"type": "tokens", "code": "rate_limit_exceeded"}}),
        data({"error": {"code": "server_is_overloaded"}}),
        data({"error": {"status": "UNAVAILABLE"}}),
        data({"error": {"type": "ThrottlingException"}}),
        data({"error": "Model is overloaded", "error_type": "overloaded"}),
        data({"error": {"message": json.dumps({"error": {"type": "overloaded_error"}})}}),
        data({"error": "Overloaded"}),
        chunk({}, "insufficient_system_resource"),
    ],
    ids=range(12),
)
def test_an_error_that_names_a_passing_fault_is_retried_until_there_is_text(endpoint, sent):
    outcome = ask(endpoint, chunk({"role": "assistant"}) + sent, HELLO)
    assert (outcome.items, outcome.error, len(outcome.waits)) == (["Hello"], None, 1)
    assert ask(endpoint, chunk({"content": "Hel"}) + sent, HELLO).error


@pytest.mark.parametrize(
    "sent",
    [
        refusal({"error": {"type": "insufficient_quota", "code": "insufficient_quota"}}),
        refusal({"error": {"code": "insufficient_quota"}}, 429, "Retry-After: 1"),
        refusal({"error": {"code": "billing_hard_limit_reached"}}, 400),
        refusal({"error": {"type": "exceeded_current_quota_error"}}),
        refusal(relayed({"error": {"code": "insufficient_quota"}})),
        refusal(gemini("7s", "GenerateRequestsPerDayPerProjectPerModel-FreeTier")),
        data({"error": {"code": 429, "type": "insufficient_quota"}}),
        data({"error": {"type": "invalid_request_error", "message": "not overloaded"}}),
        data({"error": {"code": 401, "type": "api_error"}}),
    ],
    ids=range(9),
)
def test_an_error_that_no_wait_cures_is_not_retried(endpoint, sent):
    outcome = ask(endpoint, sent, HELLO)
    assert outcome.error and (len(endpoint.requests), outcome.waits) == (1, [])


@pytest.mark.parametrize(
    ("sent", "seconds"),
    [
        (refusal(gemini("34s")), 34),
        (refusal(gemini("0.25s")), 0.25),
        (refusal(gemini({"seconds": "2", "nanos": 500_000_000})), 2.5),
        (data(gemini("7s")), 7),
        (refusal(relayed(gemini("7s"))), 7),
        (refusal(gemini("7s"), 429, "Retry-After: 9"), 9),
        (refusal({"error": {"message": "Limit reached. Please try again in 820ms."}}), 0.82),
        (data({"error": {"code": "429", "message": "Please retry after 6 seconds."}}), 6),
    ],
    ids=range(8),
)
def test_a_wait_that_the_error_asks_for_is_kept(endpoint, sent, seconds):
    outcome = ask(endpoint, sent, HELLO)
    assert (outcome.text, outcome.waits) == ("Hello", [pytest.approx(seconds)])


@pytest.mark.parametrize("body", [gemini("432s"), {"error": "Please try again in 7m12s."}])
def test_an_error_that_asks_for_a_long_wait_fails_at_once(endpoint, body):
    outcome = ask(endpoint, refusal(body), HELLO)
    assert outcome.error.endswith("a wait of 432 s)") and outcome.waits == []


@pytest.mark.parametrize("delay", ["soon", "-3s", None, [], {"seconds": "nan"}, {"nanos": {}}])
def test_a_wait_that_cannot_be_read_leaves_the_usual_one(endpoint, delay):
    assert ask(endpoint, refusal(gemini(delay)), HELLO).waits == [pytest.approx(0.5, rel=0.25)]
