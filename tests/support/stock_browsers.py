"""Chromium and Firefox as people have them: tabs are hidden and throttled, and pages are cached.

Playwright keeps every page visible, loses a page that comes from the back/forward cache, and cannot
drive Debian's Firefox. So these speak each browser's own protocol, and have the same few methods.
"""

import contextlib
import itertools
import json
import os
import signal
import socket
import subprocess

from tests.support.browser import QUIET
from tests.support.waiting import accepts, free_port, program, until

FIREFOX_QUIET = {
    "app.normandy.enabled": False,
    "browser.newtabpage.enabled": False,
    "browser.region.network.url": "",
    "datareporting.healthreport.uploadEnabled": False,
    "datareporting.policy.dataSubmissionEnabled": False,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.dns.disabled": True,
    "network.proxy.type": 0,
    "network.trr.mode": 5,
    "toolkit.telemetry.enabled": False,
}


@contextlib.contextmanager
def _running(command, **options):
    with subprocess.Popen(
        command, stderr=subprocess.DEVNULL, start_new_session=True, **options
    ) as process:
        try:
            yield process
        finally:
            os.killpg(process.pid, signal.SIGKILL)


class Chromium:
    """Driven by the DevTools protocol. A tab is the id of its session."""

    def __init__(self, link):
        self._link, self._ids, self._unread = link, itertools.count(1), b""

    @classmethod
    @contextlib.contextmanager
    def launch(cls, folder):
        # It reads commands from descriptor 3, and answers on 4.
        command = ["sh", "-c", 'exec "$@" 3<&0 4<&0 >/dev/null', "sh", program("chromium"), *QUIET]
        command += ["--headless", "--no-sandbox", "--no-first-run", "--disable-extensions"]
        command += ["--remote-debugging-pipe", f"--user-data-dir={folder}", "about:blank"]
        # Chains of timers are slowed to one a minute after 1 s out of sight, not after 5 minutes.
        command += ["--enable-features=IntensiveWakeUpThrottling:grace_period_seconds/1"]
        ours, theirs = socket.socketpair()
        with ours, _running(command, stdin=theirs):
            theirs.close()
            ours.settimeout(60)
            yield cls(ours)

    def send(self, tab, method, **params):
        """Send a command without waiting for its answer, and return its id."""
        message = {"id": next(self._ids), "method": method, "params": params}
        self._link.sendall(
            json.dumps(message | ({"sessionId": tab} if tab else {})).encode() + b"\0"
        )
        return message["id"]

    def call(self, tab, method, **params):
        sent, answer = self.send(tab, method, **params), {}
        while answer.get("id") != sent:
            while b"\0" not in self._unread:
                self._unread += (data := self._link.recv(2**16))
                assert data, "Chromium has ended"
            text, _, self._unread = self._unread.partition(b"\0")
            answer = json.loads(text)
        return answer.get("result", {})

    def open(self, url):
        """Open a tab in front of the others."""
        target = self.call(None, "Target.createTarget", url=url)
        return self.call(None, "Target.attachToTarget", flatten=True, **target)["sessionId"]

    def evaluate(self, tab, script):
        """The script's value, or None if it fails, as it may between two pages."""
        options = {"returnByValue": True, "awaitPromise": True, "userGesture": True}
        answer = self.call(tab, "Runtime.evaluate", expression=script, **options)
        return answer.get("result", {}).get("value")

    def show(self, tab):
        self.call(tab, "Page.bringToFront")

    def close(self, tab):
        if info := self.call(tab, "Target.getTargetInfo").get("targetInfo"):
            self.call(None, "Target.closeTarget", targetId=info["targetId"])


class Firefox:
    """Driven by Marionette. A tab is its window handle."""

    def __init__(self, link):
        self._link = link
        self._receive()  # Its greeting.
        self._call("NewSession")
        self._first = self._call("GetWindowHandle")["value"]

    @classmethod
    @contextlib.contextmanager
    def launch(cls, folder):
        port = free_port()
        preferences = FIREFOX_QUIET | {"marionette.port": port}
        preferences["dom.ipc.processCount.webIsolated"] = 16  # No tab hangs with another.
        lines = [f"user_pref({json.dumps(pair)[1:-1]});\n" for pair in preferences.items()]
        (folder / "user.js").write_text("".join(lines))
        command = [program("firefox-esr"), "--headless", "--marionette", "--profile", folder]
        with _running(command, stdout=subprocess.DEVNULL, env=os.environ | {"HOME": str(folder)}):
            until(lambda: accepts(port), 90, "Firefox to start")
            with socket.create_connection(("127.0.0.1", port), 60) as sock:
                yield cls(sock.makefile("rwb"))

    def _receive(self):
        length = b""
        while (byte := self._link.read(1)) != b":":
            assert byte, "Firefox has ended"
            length += byte
        return json.loads(self._link.read(int(length)))

    def _call(self, command, **params):
        text = json.dumps([0, 1, f"WebDriver:{command}", params])
        self._link.write(f"{len(text)}:{text}".encode())
        self._link.flush()
        return self._receive()[3] or {}

    def open(self, url):
        """Open a tab in front of the others."""
        self._call("SwitchToWindow", handle=self._first, focus=False)
        tab = self._call("NewWindow", type="tab")["handle"]
        self.show(tab)
        self._call("Navigate", url=url)
        return tab

    def evaluate(self, tab, script):
        """The script's value, or None if it fails, as it may between two pages."""
        self._call("SwitchToWindow", handle=tab, focus=False)
        run = "return window.eval(arguments[0])"
        return self._call("ExecuteScript", script=run, args=[script]).get("value")

    def show(self, tab):
        self._call("SwitchToWindow", handle=tab, focus=True)

    def close(self, tab):
        self._call("SwitchToWindow", handle=tab, focus=False)
        self._call("CloseWindow")
