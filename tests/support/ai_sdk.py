"""Real chat clients, under node."""

import contextlib
import json
import os
import subprocess
from types import SimpleNamespace

from tests.support.server import ROOT
from tests.support.waiting import missing, program, until

FOLDER = ROOT / "tests/node"
VERSIONS = ("ai5", "ai6", "ai7")
OLDEST_NODE = 18
QUIET = {"COPILOTKIT_TELEMETRY_DISABLED": "true", "DO_NOT_TRACK": "1"}


@contextlib.contextmanager
def node(script="chat.js"):
    """A function that gives a script a command, and returns its answer."""
    binary = program("node")
    version = subprocess.check_output([binary, "--version"], text=True).strip()
    if int(version[1:].partition(".")[0]) < OLDEST_NODE:
        missing(f"the AI SDK needs node {OLDEST_NODE} or later, and this is {version}")
    if not all((FOLDER / "node_modules" / name).exists() for name in VERSIONS):
        missing("the AI SDK is not installed: run `npm ci` in tests/node")
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "encoding": "utf-8"}
    with subprocess.Popen([binary, FOLDER / script], env=os.environ | QUIET, **pipes) as process:

        def ask(command, **given):
            print(json.dumps({"command": command, **given}), file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        # Loading takes a second, which a test with a deadline has not.
        for sdk in VERSIONS if script == "chat.js" else ():
            ask("open", sdk=sdk, messages=[])
        yield ask


class Tab:
    """One `useChat`."""

    def __init__(self, ask, sdk, api, chat_id, headers, messages=(), resume_at=None, **more):
        where = {"api": api, "id": chat_id, "headers": headers, "resumeAt": resume_at} | more
        self._ask, self._number = ask, ask("open", sdk=sdk, messages=messages, **where)

    def call(self, method, *arguments):
        self._ask("call", number=self._number, method=method, args=arguments)
        return self

    def send(self, text, **body):
        return self.call("sendMessage", {"text": text}, {"body": body})

    def resume(self):
        return self.call("resumeStream")

    @staticmethod
    def texts_of(messages):
        return texts_of(messages)

    def look(self):
        seen = SimpleNamespace(**self._ask("look", number=self._number))
        seen.texts = self.texts_of(seen.messages)
        return seen

    def shows(self, text):
        """Wait until the last message is this text."""
        until(lambda: self.look().texts[-1:] == [text], what=f"the tab to show {text!r}")
        return self

    def settled(self):
        until(lambda: not self.look().busy, what="the tab's request to end")
        return self.look()


def texts_of(messages):
    return ["".join(p["text"] for p in m["parts"] if p["type"] == "text") for m in messages]
