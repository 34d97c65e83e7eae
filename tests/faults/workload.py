"""Producers that retry and record, and readers that resume as a browser would."""

import itertools
import random
import threading
import time
import traceback
import uuid
from array import array
from concurrent.futures import ThreadPoolExecutor, wait

import httpx

from arbiter import ArbiterError
from arbiter.client import Client
from arbiter.client.faults import Refused
from tests.faults.chats import Chatter
from tests.faults.errand_history import QUESTIONS, Errand
from tests.faults.history import INTERRUPTED, RELAY_WORDS, History, Ledger
from tests.support.dialects import AgentRun, LoggedRun, NamedStream, Session, TaskEvents
from tests.support.sse import Api, parse

#: How to find the position of a batch's first event in each dialect's answer.
FIRST_POSITION = {
    NamedStream: lambda answer: answer["first_seq"],
    AgentRun: lambda answer: answer["first_seq"],
    LoggedRun: lambda answer: answer["first_line"],
    Session: lambda answer: answer["data"][0]["sequence"],
    TaskEvents: lambda answer: answer[0]["sequence"],
}
EVENTS_A_SECOND = 4000
#: The most events in a batch while the load is behind that rate. It is smaller where each event
#: costs the server more to check.
LARGEST_BATCH = {NamedStream: 3600, AgentRun: 1200, LoggedRun: 3600, Session: 240, TaskEvents: 120}
SMALL_BATCH = 120
LAST = -1
CHATTERS = 6
RELAYS = ("relay", "relay-thread", "relay-async")
ERRANDS = ("errand", "errand-thread", "errand-async")
ANSWERERS = 3
SETTLE_SECONDS = 90
#: How long an intermittent reader stays, and is then away. It has a backlog when it comes back,
#: and only a backlog is read from the standby.
STAY_SECONDS, AWAY_SECONDS = 0.5, 1.0


class Workload:
    """`signals`, shared with the stage, has `stop`, `stalled`, `failed` and `acknowledged`."""

    def __init__(self, url, key, signals, seed):
        self._url, self._signals, self._seed = url, signals, seed
        self._api, self._client = Api(url, key), Client(url, key, patience=120)
        self._batches = itertools.count(step=max(LARGEST_BATCH.values()))
        self._give_up = threading.Event()
        self.histories, self.longest_wait = [], 0.0
        #: Each run that the server executed: its history, its worker's pid, and when it ran.
        self.executed = []
        #: Each resumable one: its history, and when it ran.
        self.relayed = []
        #: Each durable one.
        self.errands = []
        self.turns, self.errors = [], 0
        self._ledgers = []

    def run(self):
        with ThreadPoolExecutor(100) as pool:

            def start(part, *arguments):
                return pool.submit(self._noting_errors, part, *arguments)

            parts = [start(self._dialect, start, kind) for kind in FIRST_POSITION]
            parts += [start(self._notifications, start)]
            parts += [start(self._agents) for _ in range(3)]
            parts += [start(self._relays, agent) for agent in RELAYS]
            parts += [start(self._errands, start, agent) for agent in 2 * ERRANDS]
            parts += [start(self._chats, number) for number in range(CHATTERS)]
            self._signals.stop.wait()
            start(self._client.post, "/v1/streams/soak-over/events", {"data": 1})
            wait(parts, SETTLE_SECONDS)
            self._give_up.set()
        self.histories += [ledger.history() for ledger in self._ledgers]

    def _noting_errors(self, part, *arguments):
        """An error ends the soak early, and the other parts keep what they have recorded."""
        try:
            part(*arguments)
        except Exception:
            traceback.print_exc()
            self.errors += 1
            self._signals.failed.set()

    def _count(self, events):
        with self._signals.acknowledged.get_lock():
            self._signals.acknowledged.value += events

    def _browse(self, path, last_id=None, times=False, leaves=False):
        """Frames as an EventSource gets them. Like one, it gives up at any status but 200."""
        url, retry = (
            self._client.post("/v1/tickets", {"url": path, "ttl_seconds": 86_400})["url"],
            1,
        )
        heard_at = time.monotonic()
        with Api(self._url) as browser:
            while not self._give_up.is_set():
                came_at, pause = time.monotonic(), None
                try:
                    with browser.follow(url, last_id, headers={"Accept": "text/event-stream"}) as s:
                        if s.status != 200:
                            print(f"{path} answered {s.status} to {last_id}")
                            return
                        for frame in parse(s.response.iter_bytes(), may_be_cut=True):
                            last_id = frame.id or last_id
                            retry = int(frame.retry or retry * 1000) / 1000
                            if self._give_up.is_set():
                                return
                            if frame.id and frame.data is not None:
                                if times and not self._signals.stop.is_set():
                                    waited, heard_at = time.monotonic() - heard_at, time.monotonic()
                                    self.longest_wait = max(self.longest_wait, waited)
                                yield frame
                            if leaves and self._time_to_leave(came_at):
                                pause = AWAY_SECONDS
                                break
                except httpx.TransportError:
                    pass
                time.sleep(pause or retry)

    def _time_to_leave(self, came_at):
        return time.monotonic() - came_at > STAY_SECONDS and not self._signals.stop.is_set()

    def _dialect(self, start, kind):
        dialect, ledger = kind(self._api), Ledger()
        self._ledgers.append(ledger)
        habits = ("steady", "stalling", "intermittent")
        readers = [start(self._read, dialect, ledger, habit) for habit in habits]
        wait([start(self._produce, dialect, ledger, number) for number in range(2)])
        self._write(dialect, ledger, range(LAST, LAST + 1))
        wait(readers)
        if kind in (AgentRun, LoggedRun):  # Their producers never stopped, so they must be open.
            running = "running" in str(self._client.get(dialect.home))
            ledger.outcome = "finished" if running else INTERRUPTED

    def _produce(self, dialect, ledger, number):
        chance = random.Random(f"{self._seed} {type(dialect).__name__} {number}")
        began = time.monotonic()
        while not self._signals.stop.wait(chance.uniform(0, 0.4)):
            due = EVENTS_A_SECOND * (time.monotonic() - began)
            is_behind = self._signals.acknowledged.value < due
            largest = LARGEST_BATCH[type(dialect)] if is_behind else SMALL_BATCH
            first, size = next(self._batches), chance.choice([1, 1, 10, largest // 3, largest])
            self._write(dialect, ledger, range(first, first + size))

    def _write(self, dialect, ledger, values):
        try:
            answer = self._client.post(dialect.write_path, dialect.body(map(str, values)))
        except ArbiterError as error:
            print(f"a write to {dialect.write_path} failed: {error}")
            ledger.in_doubt.update(values)
            return
        ledger.batches.append((FIRST_POSITION[type(dialect)](answer), values))
        self._count(len(values))

    def _read(self, dialect, ledger, habit):
        ledger.readers.append(seen := array("q"))
        query = "?from=0&replay_limit=200" if isinstance(dialect, LoggedRun) else ""
        path, start = dialect.path + query, getattr(dialect, "start", None)
        for frame in self._browse(path, start, habit == "steady", habit == "intermittent"):
            while habit == "stalling" and self._signals.stalled.is_set():
                time.sleep(0.05)
            if frame.event == "dropped":
                missed = self._fill(dialect, frame.json["after"] + 1, frame.json["count"])
                seen.extend(map(int, missed))
            elif (value := dialect.text(frame)) is not None:
                seen.append(int(value))
            if seen and seen[-1] == LAST:
                break

    def _fill(self, dialect, first, count):
        for start in range(first, first + count, 10_000):
            params = {"from": start, "limit": min(10_000, first + count - start)}
            yield from (
                line["text"] for line in self._client.get(dialect.write_path, **params)["lines"]
            )

    def _notifications(self, start):
        """Each schedule must be announced once as started, and then once as ended."""
        history, seen = History(), []
        history.readers.append(seen)
        self.histories.append(history)

        def read():
            for frame in self._browse("/v1/notifications/stream", "0"):
                if frame.event == "notification":
                    seen.append((frame.json["task_id"], frame.json["kind"] != "run.started"))
                    if frame.json["agent_id"] == "echo" and seen[-1][1]:
                        return

        def schedule(agent):
            body = {"schedule": "in 1 second", "message": "hi", "agent": agent}
            task_id = self._client.post("/v1/schedules", body)["scheduled_task"]["id"]
            history.acknowledged |= {(task_id, ended): (task_id, ended) for ended in (False, True)}
            self._count(2)

        reader = start(read)
        while not self._signals.stop.wait(0.5):
            schedule("index")
        while len(seen) < len(history.acknowledged) and not self._give_up.wait(0.1):
            pass
        schedule("echo")  # Its end tells the reader to stop.
        reader.result()

    def _start(self, agent):
        messages = self._client.orchestrate(uuid.uuid4().hex, agent)
        request_id = next(messages).data["request_id"]
        messages.close()
        return request_id

    def _relays(self, agent):
        while not self._signals.stop.is_set():
            began, history = time.time(), History(outcome="open", owners=[None])
            request_id, text = self._start(agent), ""
            for frame in self._browse(f"/v1/requests/{request_id}/events"):
                if frame.event == "text":
                    text += frame.json["delta"]
                elif frame.event == "resumed":
                    history.owners.append(None)
                elif frame.event == "owner":
                    history.owners[-1] = frame.json
                elif frame.event == "done":
                    history.outcome = "finished" if frame.json["ok"] else INTERRUPTED
                    history.error = f"{request_id}: {frame.json.get('error')}"
                    whole = frame.json["ok"] and not self._signals.stop.is_set()
                    count = RELAY_WORDS if whole else len(frame.json["content"].split())
                    history.acknowledged = {str(n): (0, n) for n in range(count)}
                    break
            history.readers.append(text.split())
            self.histories.append(history)
            self.relayed.append((history, began, time.time()))
            self._count(len(history.acknowledged))

    def _errands(self, start, agent):
        while not self._signals.stop.is_set():
            began = time.time()
            self.errands.append(errand := Errand(self._start(agent), began=began))
            deltas, answerers = {}, []
            for frame in self._browse(f"/v1/requests/{errand.request_id}/events"):
                data = frame.json
                if frame.event not in ("run.answered", "resumed"):
                    errand.waiting = frame.event == "run.asked"
                if frame.event == "text":
                    deltas[int(frame.id)] = data["delta"]
                elif frame.event == "run.rewound":
                    deltas = {seq: deltas[seq] for seq in deltas if seq <= data["after_seq"]}
                    errand.rewinds += 1
                elif frame.event == "run.step":
                    errand.stored.append(data["name"])
                    if data["name"] == "plain:early":
                        answerers += self._race(start, errand, "early", 0.5)
                elif frame.event == "run.asked" and (name := data["name"]) != "early":
                    answerers += self._race(start, errand, name, QUESTIONS[name] or 0)
                elif frame.event == "run.answered":
                    errand.announced[data["name"]].append(data.get("value"))
                elif frame.event == "done":
                    errand.finished, errand.error = data["ok"], data.get("error")
                    errand.texts.append(data["content"].split())
                    break
            errand.texts.append("".join(deltas.values()).split())
            errand.ended = time.time()
            wait(answerers)

    def _race(self, start, errand, name, mean_seconds):
        """Send several answers to a question at one moment, each with a value of its own."""
        delay = random.uniform(0.5, 1.5) * mean_seconds

        def answer(value):
            time.sleep(delay)
            try:
                path = f"/v1/requests/{errand.request_id}/answers"
                self._client.post(path, {"name": name, "value": value})
                errand.accepted[name].append(value)
            except Refused as refusal:
                if refusal.status != 409:
                    raise

        return [start(answer, value) for value in range(ANSWERERS)]

    def _chats(self, number):
        chance = random.Random(f"{self._seed} chat {number}")
        chatter = Chatter(self._url, chance, self.turns, self._give_up)
        while not self._signals.stop.is_set():
            chatter.chat(self._signals.stop, self._count)

    def _agents(self):
        while not self._signals.stop.is_set():
            began, history = time.time(), History(outcome="open")
            request_id, text = self._start("witness"), ""
            for frame in self._browse(f"/v1/requests/{request_id}/events"):
                if frame.event == "text":
                    text += frame.json["delta"]
                elif frame.event == "done":
                    history.outcome = "finished" if frame.json["ok"] else INTERRUPTED
                    history.error = f"{request_id}: {frame.json.get('error')}"
                    stored = len(frame.json["content"].split()) - 1
                    history.acknowledged = {
                        str(n): (0, n) for n in range(60 if frame.json["ok"] else stored)
                    }
                    break
            pid, *words = text.split() or [None]
            history.readers.append(words)
            self.histories.append(history)
            self.executed.append((history, pid and int(pid), began, time.time()))
            self._count(len(history.acknowledged))
