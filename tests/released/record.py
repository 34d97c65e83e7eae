"""`python -m tests.released.record` has the latest release write the three files in its folder.

`dump.sql` is a database with one of everything, `answers.json` is what the release answered about
it, and `interface.json` is its public interface. They change only when a new release is recorded.
"""

import contextlib
import json
import re
import subprocess
from pathlib import Path

from tests.api.chats.talking import User, event, said, turn
from tests.support.dialects import AgentRun, LoggedRun, NamedStream, Session, TaskEvents, task_event
from tests.support.postgres import Cluster, sql
from tests.support.receiver import Receiver
from tests.support.release import LATEST, released_python, released_server
from tests.support.runs import HOST, Watched
from tests.support.waiting import until

HERE = Path(__file__).parent
CHAT_HOST = "tests.api.chats.app:make_app()"
#: With these, a cursor outlasts its 72 hours, and a dead worker is soon known to be dead.
SETTINGS = {
    "ARBITER_TASK_REPLAY_HOURS": 100_000,
    "ARBITER_LEASE_SECONDS": 2,
    "ARBITER_WEBHOOK_ALLOW_PRIVATE": True,
}
ODD_JSON = rb'{"type":"odd","data":{"z":1.10,"a":[1e400,-0],"text":"\u0000 \ud800 \u00e9"}}'
#: The route gives a ticket a day at most, so this one is signed by the code behind the route.
LASTING_TICKET = """
from arbiter import create_app
runtime = create_app().extensions["arbiter"].runtime
key_id = runtime.keyring.by_token({key!r}).key_id
print(runtime.tickets.issue(key_id, "/v1/streams/closed/sse", {{"types": ["note"]}}, 3e9)[0])
"""


def answer(api, path, last_id=None, frames=None):
    """The status and body of a GET. Of a stream that stays open, it takes so many frames."""
    with api.follow(path, last_id) as stream:
        if frames is None:
            return [stream.status, stream.response.read().decode()]
        return [stream.status, [frame.raw for frame in stream.take(frames)]]


def _keys(database):
    def run(*words):
        script = "from arbiter.cli import main; main()"
        return released_python("-c", script, "keys", *words, DATABASE_URL=database).strip()

    revoked = run("create")
    run("revoke", re.search(r"key_\w+", run("list"))[0])
    narrow = run("create", "--tenant=other", "--scopes=events:read", "--max-streams=3")
    return {"revoked": revoked, "narrow": narrow, "full": run("create")}


def _streams(api):
    for name in ("open", "trimmed", "closed", "deleted"):
        NamedStream(api, name).write("a", "b", "c")
    odd = {"path": "/v1/streams/open/events", "body": ODD_JSON.decode(), "key": "odd"}
    odd["answer"] = api.post(odd["path"], content=ODD_JSON, headers={"Idempotency-Key": "odd"}).text
    api.send_json("/v1/streams/trimmed", {"max_events": 2}, 200, "PUT")
    NamedStream(api, "closed").finish()
    NamedStream(api, "deleted").delete()
    many = "/v1/sse?stream=open&stream=closed"
    with api.follow(many) as stream:
        many_id = stream.take(8)[-2].id
    reads = [["/v1/streams"], ["/v1/streams/open/events"], ["/v1/streams/open/sse", "1", 3]]
    reads += [["/v1/streams/trimmed/sse", "0", 3], ["/v1/streams/closed/sse"]]
    reads += [["/v1/streams/deleted"], ["/v1/streams/deleted/sse", "3"], [many, many_id, 1]]
    return reads, {"repeat": odd}


def _runs(api, database):
    compacted = list(api.orchestrate("one two three four"))[-1].json["request_id"]
    until(lambda: sql(database, "SELECT FROM arbiter.events WHERE offsets IS NOT NULL"))
    live = AgentRun(api)
    api.send_json(live.path, [{"type": "text", "data": {"delta": d}} for d in ("so ", "far")])
    home = f"/v1/requests/{compacted}"
    reads = [[home], [f"{home}/events"], [f"{home}/events", "4"], [live.home], [live.path, None, 2]]
    return reads, {"live run": live.home}


def _logs_and_sessions(api):
    ended, running, session = LoggedRun(api, max_lines=2), LoggedRun(api), Session(api)
    for each in (ended, running):
        each.write("a", "b", "c")
    ended.finish()
    first = session.write("a", "b")["data"][0]["id"]
    reads = [["/api/tasks"], ["/api/tasks/build/runs"], [f"{ended.path}?from=0"]]
    reads += [[f"{ended.write_path}/raw"], [running.write_path], [running.path, "0", 2]]
    reads += [["/v1/sessions"], [session.write_path], [session.path, first, 2]]
    return reads, {"live log": running.home, "session": session.home}


def _tasks(api):
    tasks, home = TaskEvents(api), "/task-webhook-subscriptions"
    with Receiver() as receiver:
        wanted = {"url": receiver.url, "secret": "s3", "eventTypes": ["task.updated"]}
        subscription = f"{home}/{api.send_json(home, wanted)['data']['id']}"
        first, _ = api.send_json("/task-events", [task_event("a"), task_event("b")])
        until(lambda: len(api.get(f"{subscription}/deliveries").json()["data"]) == 2)
    reads = [["/task-events"], [tasks.path, first["id"], 1], [tasks.path, tasks.start, 2]]
    return [*reads, [home], [f"{subscription}/deliveries"]], {"subscription": subscription}


def _schedules(api):
    def schedule(phrase):
        body = {"schedule": phrase, "message": "hi", "timezone": "Europe/Berlin"}
        return f"/v1/schedules/{api.send_json('/v1/schedules', body)['scheduled_task']['id']}"

    paused = [schedule(phrase) for phrase in ("every 3 seconds", "every weekday at 09:00")]
    for home in paused:
        api.send_json(home, {"status": "paused"}, 200, "PATCH")
    schedule("on 2099-01-01 at 09:00")
    schedule("in 1 second")
    until(lambda: "succeeded" in api.get("/v1/runs").text)
    reads = [["/v1/schedules"], ["/v1/runs"], ["/v1/notifications/stream", "0", 3]]
    return reads, {"paused schedule": paused[0]}


def _chats(database):
    """Each chat's last GET, by its user and path. One has three turns, and one has failed."""
    picture = {
        "type": "file",
        "mediaType": "image/png",
        "url": "data:image/png;base64,iVBORw0KGgo=",
    }
    call = event("tool_call", id="c1", kind="look_up", arguments='{"order": 7}')
    result = event("tool_result", id="c1", output={"total": 12.5})
    server = released_server(database, app=CHAT_HOST, **SETTINGS)
    with (
        contextlib.closing(server),
        User(server.start().url, "ann") as ann,
        User(server.url, "bo") as bo,
    ):
        messages = []
        for text, script in [("Hi", ["Hello"]), ("Order 7?", [call, result, "12.50"])]:
            list(ann.ask(*script, messages=[*messages, said(text)]))
            messages = ann.messages()
        asked = said("And this? \0 \ud83d")
        asked["parts"].append(picture)
        body = turn(event("reasoning", delta="Hm"), "A cat", messages=[*messages, asked])
        ann.post("/api/chat", content=json.dumps(body)).raise_for_status()
        list(ann.ask("So far", {"fail": "public"}, chat="failed"))
        list(bo.ask("Another user's"))
        paths = {ann: ["", "/c", "/failed"], bo: ["", "/c"]}
        return [
            [user.name, f"/api/chat{path}", answer(user, f"/api/chat{path}")]
            for user in paths
            for path in paths[user]
        ]


def _unfinished_runs(database, key):
    """Runs whose worker has been killed, and one that no worker has claimed yet."""

    def host(**settings):
        return contextlib.closing(released_server(database, app=HOST, **SETTINGS | settings))

    with host() as owner, host(ARBITER_RUN_AGENTS="false") as opener:
        owns, opens = (each.start().client(key) for each in (owner, opener))
        runs = {
            "running": Watched.start(owns, "talker"),
            "resumable": Watched.start(owns, "resumable", data={"user": 7}),
        }
        for run in runs.values():
            run.next("text")
        owner.kill()
        runs["waiting"] = Watched.start(opens, "talker", "hi")
    return {state: run.id for state, run in runs.items()}


def _dump(cluster, database):
    command = [cluster.program("pg_dump"), "--schema=arbiter", "--inserts", "--no-owner", database]
    # Without psql's commands and the settings, any client loads it into any version of Postgres.
    noise = re.compile(r"(--|\\|SET |SELECT pg_catalog.set_config|$)")
    lines = subprocess.check_output(command, text=True).splitlines()
    return "".join(f"{line}\n" for line in lines if not noise.match(line))


def record():
    (folder := HERE / LATEST).mkdir(exist_ok=True)
    (folder / "interface.json").write_text(released_python(HERE / "interface.py"))
    with contextlib.closing(Cluster()) as cluster:
        database = cluster.new_database("template0")
        keys, chats = _keys(database), _chats(database)
        with contextlib.closing(released_server(database, **SETTINGS)) as server:
            api = server.start().client(keys["full"])
            parts = [_streams(api), _runs(api, database), _logs_and_sessions(api)]
            parts += [_tasks(api), _schedules(api)]
            facts = {name: fact for _, facts in parts for name, fact in facts.items()}
            facts["reads"] = [[read, answer(api, *read)] for reads, _ in parts for read in reads]
            api.post("/probe/logout/ann")
            with api.orchestrate("", "waiter") as stream:  # Its worker is about to be killed.
                facts["orphaned run"] = f"/v1/requests/{stream.take(3)[0].json['request_id']}"
        script = LASTING_TICKET.format(key=keys["full"])
        ticket = released_python("-c", script, DATABASE_URL=database).strip()
        facts |= {"keys": keys, "ticket": f"/v1/streams/closed/sse?types=note&ticket={ticket}"}
        facts |= {"chats": chats, "unfinished runs": _unfinished_runs(database, keys["full"])}
        (folder / "dump.sql").write_text(_dump(cluster, database))
    (folder / "answers.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    record()
