"""A tour of an app in this process: it visits each route, background job and chore once."""

import contextlib
import secrets
import time
from unittest import mock

from flask import request, request_started

from arbiter import Arbiter, create_app
from arbiter.concurrency.jobs import Jobs
from arbiter.conversations.conversation import EVER_FAILED, STATES
from tests.support.dialects import task_event
from tests.support.postgres import new_key, sql
from tests.support.receiver import Receiver
from tests.support.waiting import until

_AGE = """
WITH aged AS (
    UPDATE arbiter.streams SET created_at = created_at - %(ms)s, updated_at = updated_at - %(ms)s,
        closed_at = closed_at - %(ms)s, ages_from = NULL
    WHERE id > %(after)s AND kind <> 'outbox' RETURNING id)
UPDATE arbiter.events SET written_at = written_at - %(ms)s
WHERE stream_id = ANY(ARRAY(SELECT id FROM aged))
"""
_OTHERS_TASK = "SELECT max(task_id) FROM arbiter.scheduled_runs WHERE tenant = 'other'"


def _name(function):
    return getattr(function, "func", function).__qualname__.replace(".<locals>", "")


class Tour:
    """Each visit runs inside `measure(name)`, a context manager. Retention is on.

    A job runs only when it is visited, unless a request needs it and so wakes it.
    """

    def __init__(self, database, measure):
        self.database, self._measure, self._jobs = database, measure, []
        self._stack = stack = contextlib.ExitStack()
        self._receiver = stack.enter_context(Receiver())
        self._arbiter = arbiter = Arbiter()
        arbiter.agent("asker", durable=True)(lambda run: iter([str(run.ask("sure"))]))
        settings = {"ARBITER_RETENTION_DAYS": 30, "ARBITER_WEBHOOK_ALLOW_PRIVATE": "true"}
        self.app = app = create_app({"DATABASE_URL": database} | settings, arbiter)
        stack.callback(arbiter.shutdown, app)
        app.get("/viewed")(lambda: arbiter.stream("viewed", reader="me", viewer={"name": "me"}))
        #: The endpoints that have been visited.
        self.endpoints = set()
        request_started.connect(self._note_endpoint, app)
        self._client = app.test_client()
        self._client.environ_base["HTTP_AUTHORIZATION"] = f"Bearer {new_key(database)}"
        self._runtime = app.extensions["arbiter"].runtime
        stack.enter_context(mock.patch.object(self._runtime.jobs, "every", self._note_job))
        with measure("The start of a worker"):
            self._runtime.start()

    def close(self):
        self._stack.close()

    def run(self):
        [(newest,)] = sql(self.database, "SELECT max(id) FROM arbiter.streams")
        homes = [self._named_stream(), self._run(), self._log(), self._session(), self._chat()]
        self._agents()
        self._others()
        homes += [self._schedule(), self._task_events()]
        self._background()
        for home in homes:
            self._visit("DELETE", home)
        self._background()
        # What is left of this tour is now due, so the chores have work too.
        sql(self.database, _AGE, {"after": newest, "ms": 40 * 86_400_000})
        self._background(", with work due")

    def _note_endpoint(self, _app):
        self.endpoints.add(request.endpoint)

    def _note_job(self, seconds, job, wake=None):
        self._jobs.append(job)
        if wake:
            Jobs.every(self._runtime.jobs, seconds, job, wake)

    def _visit(self, method, path, body=None, *, case="", follow=False):
        """Send a request, and return its JSON. With `follow`, hang up after the first chunk."""
        rule, _ = self.app.url_map.bind("").match(path.partition("?")[0], method, True)
        headers = {"Idempotency-Key": secrets.token_hex(8)} if method == "POST" else {}
        with (
            self._measure(f"{method} {rule.rule}{case and ', ' + case}"),
            self._client.open(path, method=method, json=body, headers=headers) as response,
        ):
            content = next(response.iter_encoded()) if follow else response.data
        assert response.status_code in (200, 201, 204), (path, content)
        return response.json if response.is_json else response

    def _get(self, *paths, **options):
        for path in paths:
            self._visit("GET", path, **options)

    def _background(self, case=""):
        janitor = self._runtime.janitor
        for number, job in enumerate(self._jobs):
            if job != janitor.work:
                with self._measure(f"Job {number}, {_name(job)}{case}"):
                    while job() is True:
                        pass
        for number, chore in enumerate(janitor._due_at):
            with self._measure(f"Chore {number}, {_name(chore)}{case}"):
                more = True
                while more:
                    with self._runtime.db.transaction() as tx:
                        more = chore(tx)

    def _named_stream(self):
        name, events = secrets.token_hex(8), [{"type": "a", "data": 1}] * 5
        home = f"/v1/streams/{name}"
        self._visit("PUT", f"{home}.kept", {"max_events": 3, "max_age_seconds": 3600})
        self._visit("PATCH", f"{home}.kept", {"max_events": 3})
        self._visit("POST", f"{home}/events", events)
        self._visit("POST", "/v1/events", [{"stream": f"{name}.kept", "data": 1}] * 5)
        self._visit("POST", f"{home}/signals", events[0])
        self._visit("POST", f"{home}/redact", {"seqs": [1]})
        self._visit("POST", f"{home}/close")
        self._get(home, f"{home}/sse", f"{home}/viewers", f"/v1/sse?stream={name}", "/v1/streams")
        self._get(f"{home}/events?last=2&types=a")
        self._get(f"/v1/streams?before={name}", case="a later page")
        for prefix in ("old", "new", "rare", "none"):
            self._get(f"/v1/streams?prefix={prefix}:", case=f"prefix {prefix}")
        self._get("/viewed", follow=True)
        return home

    def _run(self):
        name = self._visit("POST", "/v1/requests", {})["request"]["request_id"]
        home = f"/v1/requests/{name}"
        self._visit("POST", f"{home}/events", [{"type": "text", "data": {"delta": "a"}}] * 3)
        self._visit("POST", f"{home}/heartbeat")
        self._visit("POST", f"{home}/cancel")
        self._get(home, f"{home}/events", "/v1/requests")
        self._get(f"/v1/requests?before={name}", case="a later page")
        return home

    def _agents(self):
        self._visit("POST", "/v1/orchestrate", {"agent": "echo", "message": "a b"})
        with self.app.app_context():
            home = f"/v1/requests/{self._arbiter.start('asker', '', user='someone')}"
        until(lambda: self._client.get(home).json["request"]["waiting_for"])
        self._get(f"{home}/timeline", "/v1/questions?limit=50")
        own = self._visit("GET", "/v1/questions?user=someone&limit=20", case="one user's")
        assert home.endswith(own["requests"][0]["request_id"])
        self._visit("POST", f"{home}/answers", {"name": "sure", "value": 1})
        until(lambda: self._client.get(home).json["request"]["state"] == "completed")

    def _chat(self):
        name, parts = secrets.token_hex(8), [{"type": "text", "text": "parcel"}]
        home, messages = f"/v1/chat/{name}", [{"id": "m", "role": "user", "parts": parts}]
        self._visit("POST", "/v1/chat", {"id": name, "agent": "echo", "messages": messages})
        self._visit("PATCH", home, {"title": "Mine"})
        self._visit("POST", f"{home}/stop")
        self._get(home, f"{home}/stream", f"{home}/turns", "/v1/chat")
        for user in ("", "&user=someone"):
            for state in ("", *(f"&state={each}" for each in (*STATES, EVER_FAILED))):
                path = f"/v1/chat?all_users=true{user}{state}"
                if chats := self._visit("GET", path, case=user + state)["chats"]:
                    self._get(f"{path}&before={chats[-1]['cursor']}", case=f"{user}{state}, later")
        self._get("/v1/chat?q=nothing", case="a search")
        self._get("/v1/chat?all_users=true&q=parcel", case="all users, a common word")
        self._get("/v1/chat?all_users=true&q=nothing", case="all users, a rare word")
        self._thread(name)
        return home

    def _thread(self, name):
        source = {"type": "data", "mimeType": "image/png", "value": ""}
        content = [{"type": "image", "source": source}]
        body = {"threadId": name, "messages": [{"id": "n", "role": "user", "content": content}]}
        for route in ("", "/agent/echo/run", "/agent/echo/connect", f"/agent/echo/stop/{name}"):
            self._visit("POST", f"/v1/agui{route}", body | {"runId": route or "first"})
        messages = self._client.get(f"/v1/chat/{name}").json["messages"]
        self._get("/v1/agui/info", messages[2]["parts"][0]["url"])

    def _log(self):
        runs = "/api/tasks/task0/runs"
        home = f"{runs}/{self._visit('POST', runs, {})['id']}"
        self._visit("POST", f"{home}/log", {"lines": [{"text": "a"}]})
        self._visit("POST", f"{home}/heartbeat")
        self._visit("POST", f"{home}/end", {"exit_code": 0})
        self._get("/api/tasks", runs, home, f"{home}/log", f"{home}/log/raw", f"{home}/log/stream")
        return home

    def _session(self):
        home = f"/v1/sessions/{self._visit('POST', '/v1/sessions', {})['id']}"
        self._visit("POST", f"{home}/events", {"type": "input.message", "data": {}})
        self._get("/v1/sessions", home, f"{home}/events?types=turn.failed")
        self._get(f"{home}/sse", follow=True)
        return home

    def _schedule(self):
        asked = {"schedule": "in 1 hour", "agent": "echo", "message": "a"}
        task_id = self._visit("POST", "/v1/schedules", asked)["scheduled_task"]["id"]
        home, now = f"/v1/schedules/{task_id}", int(time.time())
        self._visit("PATCH", home, {"status": "active"})
        self._get(home, "/v1/schedules", "/v1/schedules/1/runs", "/v1/runs", "/v1/runs/1")
        self._get(f"/v1/runs?since={now - 3600}&limit=5", case="since lately")
        self._get(f"/v1/runs?since={now + 3600}", case="since the future")
        self._get("/v1/runs?since=0&limit=50", case="since ever")
        [(others,)] = sql(self.database, _OTHERS_TASK)
        self._get(f"/v1/runs?task_id={others}", case="another tenant's schedule")
        self._get("/v1/notifications/stream?last=5", follow=True)
        due = "UPDATE arbiter.scheduled_tasks SET next_fire_at = now() WHERE id = %s"
        sql(self.database, due, [task_id])
        return home

    def _task_events(self):
        hooks = "/task-webhook-subscriptions"
        asked = {"url": self._receiver.url, "eventTypes": ["task.updated"], "secret": "s"}
        home = f"{hooks}/{self._visit('POST', hooks, asked)['data']['id']}"
        self._visit("POST", "/task-events", task_event())
        self._get("/task-events?limit=1", hooks, home, f"{hooks}/whs_{1:026}/deliveries")
        self._get("/task-events/stream?last=1", follow=True)
        return home

    def _others(self):
        self._visit("POST", "/v1/tickets", {"url": "/v1/streams/a/sse"})
        self._get("/v1/agents", "/healthz", "/readyz", "/metrics", "/openapi.json", "/arbiter.js")
        self._get("/v1/key", "/", "/console/arbiter.js", "/console/style.css")
