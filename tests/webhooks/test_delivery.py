import asyncio
import contextlib
import os
import random
import signal
import ssl
import subprocess
import time

import agentrail
import pytest

from tests.support.dialects import task_event
from tests.support.postgres import sql
from tests.support.receiver import Receiver
from tests.support.server import Server
from tests.support.waiting import program, until

HOOKS, SECRET = "/task-webhook-subscriptions", "whsec_0123456789"
QUICK = {"ARBITER_WEBHOOK_ALLOW_PRIVATE": "true", "ARBITER_WEBHOOK_BACKOFF_SECONDS": 0.002}


@pytest.fixture(scope="module")
def host(cluster):
    with contextlib.closing(Server(cluster.new_database(), 2, **QUICK)) as server:
        yield server.start()


@pytest.fixture
def api(host):
    return host.api()


def subscribe(api, receiver, **more):
    body = {"url": receiver.url, "eventTypes": ["task.updated"], "secret": SECRET} | more
    return f"{HOOKS}/{api.send_json(HOOKS, body)['data']['id']}"


def emit(api, count=1, **options):
    return api.send_json("/task-events", [task_event(**options)] * count)


def arrivals(receiver, count, seconds=20):
    until(lambda: len(receiver.requests) >= count, seconds)
    return [request.json["sequence"] for request in receiver.requests]


def attempts(api, home, count):
    def listed():
        data = api.get(f"{home}/deliveries").json()["data"]
        return data[::-1] if len(data) >= count else None

    return until(listed, 30)


def test_the_sdk_manages_a_subscription_and_accepts_its_deliveries(host, api):
    async def scenario(receiver):
        async with agentrail.AgentRailClient(base_url=host.url, api_key=api.key) as client:
            request = agentrail.TaskWebhookSubscriptionCreateRequest(
                url=f"{receiver.url}/hook?a=1",
                event_types=["task.shipped"],
                secret=SECRET,
                filters={"taskIds": ["tsk_a", "tsk_b"]},
            )
            emit(api, type="task.shipped", task_id="tsk_a")
            created = (await client.create_webhook_subscription(request, "key")).data
            assert (await client.create_webhook_subscription(request, "key")).data == created
            assert (await client.list_webhook_subscriptions()).data == [created]
            emit(api, task_id="tsk_a")
            emit(api, type="task.shipped", task_id="tsk_other")
            [envelope] = emit(api, type="task.shipped", task_id="tsk_b", summary="é€")
            assert arrivals(receiver, 1) == [4]
            [got] = receiver.requests
            event = agentrail.parse_webhook_event(
                got.body, SECRET, got.headers["X-AgentRail-Signature"]
            )
            assert (got.json, got.path) == (envelope, "/hook?a=1")
            names = ["Subscription-Id", "Webhook-Id", "Event-Id", "Event-Type", "Delivery-Attempt"]
            values = [created.id, created.id, event.id, "task.shipped", "1"]
            assert [got.headers[f"X-AgentRail-{name}"] for name in names] == values
            [attempt] = attempts(api, f"{HOOKS}/{created.id}", 1)
            assert attempt["id"] == got.headers["X-AgentRail-Delivery-Id"]
            assert SECRET not in api.get(HOOKS).text + host.log
            assert host.api().get(f"{HOOKS}/{created.id}/deliveries").status_code == 404
            assert (
                await client.deactivate_webhook_subscription(created.id)
            ).data.status == "disabled"

    with Receiver() as receiver, Receiver() as witness:
        asyncio.run(scenario(receiver))
        subscribe(api, witness, eventTypes=["task.shipped"])
        emit(api, type="task.shipped", task_id="tsk_a")
        assert arrivals(witness, 1) == [5] and len(receiver.requests) == 1


def test_eight_attempts_carry_the_same_signed_body_and_then_the_next_event_goes(api):
    with Receiver(lambda request, _: 500 if request.json["sequence"] == 1 else 204) as receiver:
        home = subscribe(api, receiver)
        emit(api, 2)
        assert arrivals(receiver, 9) == [1] * 8 + [2]
    tries = receiver.requests[:8]
    assert len({(r.body, r.headers["X-AgentRail-Event-Id"]) for r in tries}) == 1
    assert agentrail.verify_webhook_signature(
        tries[1].body, SECRET, tries[1].headers["X-AgentRail-Signature"]
    )
    assert [r.headers["X-AgentRail-Delivery-Attempt"] for r in tries] == list("12345678")
    assert tries[7].at - tries[6].at >= 0.002 * 64 * 0.8
    statuses = [attempt["status"] for attempt in attempts(api, home, 9)]
    assert statuses == ["retrying"] * 7 + ["failed", "delivered"]


def test_retry_after_is_honoured_up_to_an_hour(host, api):
    waits = iter(["1", "999999"])
    with Receiver(lambda *_: (429, {"Retry-After": next(waits)})) as receiver:
        home = subscribe(api, receiver)
        emit(api)
        attempts(api, home, 2)
    assert receiver.requests[1].at - receiver.requests[0].at >= 1
    due_in = (
        "SELECT extract(epoch FROM due_at - now()) FROM arbiter.subscriptions WHERE tenant = %s"
    )
    assert 3500 < sql(host.database, due_in, [api.tenant])[0][0] <= 3600


def test_a_410_disables_the_subscription(api):
    with Receiver(lambda *_: 410) as receiver:
        home = subscribe(api, receiver)
        emit(api, 2)
        assert "410" in until(lambda: api.get(home).json()["data"]["disabledReason"])
        assert len(receiver.requests) == 1


def test_falling_out_of_the_replay_window_disables_it(serve):
    api = serve(**QUICK, ARBITER_TASK_REPLAY_HOURS=1 / 3600).api()
    with Receiver(lambda *_: (503, {"Retry-After": "2"})) as receiver:
        home = subscribe(api, receiver)
        emit(api)
        assert "replay window" in until(lambda: api.get(home).json()["data"]["disabledReason"])


@pytest.mark.slow
def test_receivers_that_hang_or_trickle_meet_the_deadline_and_hold_up_no_other(api):
    def trickle(_request, sock):
        for byte in b"HTTP/1.1 200 OK\r\nX: " + b"x" * 60:
            sock.send(bytes([byte]))
            time.sleep(0.5)

    def hang(_request, sock):
        sock.recv(1)

    with Receiver(hang) as hanging, Receiver(trickle) as trickling, Receiver() as prompt:
        slow = [subscribe(api, hanging), subscribe(api, trickling)]
        subscribe(api, prompt)
        emit(api, 3)
        assert arrivals(prompt, 3, seconds=8) == [1, 2, 3]
        for home in slow:
            assert attempts(api, home, 1)[0]["error"] == "no answer within 10 s"
            api.delete(home)


def test_https_is_verified(serve, tmp_path):
    def certified(name):
        path = tmp_path / name
        make = [
            program("openssl"),
            "req",
            "-x509",
            "-newkey",
            "ed25519",
            "-nodes",
            "-subj",
            f"/CN={name}",
        ]
        make += ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", f"{path}.key", "-out", path]
        subprocess.run(make, check=True, capture_output=True)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(path, f"{path}.key")
        return Receiver(tls=context)

    with certified("trusted") as trusted, certified("unknown") as unknown:
        server = serve(**QUICK, SSL_CERT_FILE=tmp_path / "trusted", flags=["--preload"])
        api = server.api()
        subscribe(api, trusted)
        home = subscribe(api, unknown)
        emit(api)
        assert arrivals(trusted, 1) == [1]
        assert "CERTIFICATE_VERIFY_FAILED" in attempts(api, home, 1)[0]["error"]
        assert "Warning" not in server.log


def test_private_addresses_and_missing_scopes_are_refused_by_default(server):
    body = {"url": "http://127.0.0.1:9/", "eventTypes": ["task.updated"], "secret": SECRET}
    assert "ALLOW_PRIVATE" in server.api().send_json(HOOKS, body, 400)["error"]["message"]
    for scope in ("webhooks:write", "events:read"):
        server.api(scopes=[scope]).send_json(HOOKS, body, 403)


@pytest.mark.timeout(400)
@pytest.mark.long
def test_a_thousand_events_arrive_in_order_through_failures_and_a_killed_worker(serve, database):
    server, chance, killed = serve(2, **QUICK), random.Random(4), []
    holder = "SELECT pid FROM arbiter.workers w JOIN arbiter.subscriptions s ON w.id = s.worker_id"

    def answer(request, _sock):
        if request.json["sequence"] == 400 and not killed:
            killed.append(sql(database, holder)[0][0])
            os.kill(killed[0], signal.SIGKILL)
        return 500 if chance.random() < 1 / 3 else 200

    def reached():
        return receiver.requests[-1].json["sequence"] if receiver.requests else 0

    with Receiver(answer) as receiver:
        api = server.api()
        subscribe(api, receiver)
        emit(api, 1000)
        while (last := reached()) < 1000:  # A halt fails the test, and a slow machine does not.
            until(lambda: reached() > last, 60, f"a delivery after event {last}")
    seen = arrivals(receiver, 1000)
    assert list(dict.fromkeys(seen)) == list(range(1, 1001)) and seen.count(400) > 1 and killed
