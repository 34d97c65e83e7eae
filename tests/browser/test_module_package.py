"""The module as a package: its linters, its types, and its use under node."""

import subprocess

from tests.support.ai_sdk import FOLDER
from tests.support.server import ROOT
from tests.support.waiting import missing, program

MODULE = ROOT / "browser"
SCRIPT = """import { follow } from "arbiter-streams";
follow(process.argv[1], { onEvent: ({ id, type, text }) => console.log(id, type, text) });"""


def run(*command, cwd=MODULE):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def tool(name):
    if not (path := FOLDER / "node_modules/.bin" / name).exists():
        missing(f"{name} is not installed: run `npm ci` in tests/node")
    return path


def test_it_is_linted_and_its_declared_types_are_its_own(tmp_path):
    run(tool("biome"), "check", "--error-on-warnings")
    run(tool("tsc"), "--outDir", tmp_path)
    assert (tmp_path / "arbiter.d.ts").read_text() == (MODULE / "arbiter.d.ts").read_text()


def test_it_installs_into_a_new_project_and_follows_a_stream_to_its_end(api, tmp_path):
    (tmp_path / "package.json").write_text("{}")
    run(program("npm"), "install", "--offline", "--install-links", MODULE, cwd=tmp_path)
    api.send_json("/v1/streams/s/events", {"type": "note", "data": [1]})
    api.send_json("/v1/streams/s/close", status=204)
    url = api.base_url.join(api.send_json("/v1/tickets", {"url": "/v1/streams/s/sse"})["url"])
    printed = run(program("node"), "--input-type=module", "-e", SCRIPT, str(url), cwd=tmp_path)
    assert printed == '1 note [1]\n2 stream.end {"reason":"closed"}\n'


def test_it_is_served_without_a_key(server):
    answer = server.client().get("/arbiter.js")
    assert answer.text == (MODULE / "arbiter.js").read_text()
    again = server.client().get("/arbiter.js", headers={"If-None-Match": answer.headers["ETag"]})
    assert again.status_code == 304


def test_under_node_it_sends_a_key_begins_at_an_id_and_tells_a_refusals_reason(api):
    script = """import { follow } from "./arbiter.js";
    const [url, key, lastEventId] = process.argv.slice(1);
    const feed = follow(url, {
      lastEventId,
      headers: { Authorization: `Bearer ${key}` },
      onEvent: ({ data }) => console.log(data),
      onStatus: (status, error) =>
        status === "closed" && console.log(error?.status ?? feed.lastEventId, error?.message),
    });"""
    api.send_json("/v1/streams/s/events", [{"data": "had"}, {"data": "new"}])
    api.send_json("/v1/streams/s/close", status=204)
    command = [program("node"), "--input-type=module", "-e", script]
    command += [f"{api.base_url}/v1/streams/s/sse", api.key]
    assert run(*command, "1") == "new\n{ reason: 'closed' }\n3 undefined\n"
    assert run(*command, "9").startswith("409 The server answered 409: the cursor is beyond")


def test_a_handler_may_close_its_feed(api):
    """Node ends with an error if that leaves a promise rejected."""
    script = """import { follow } from "./arbiter.js";
    const feed = follow(process.argv[1], { onEvent: (e) => feed.close(console.log(e.data)) });"""
    api.send_json("/v1/streams/s/events", [{"data": "first"}, {"data": "second"}])
    url = api.base_url.join(api.send_json("/v1/tickets", {"url": "/v1/streams/s/sse"})["url"])
    assert run(program("node"), "--input-type=module", "-e", script, str(url)) == "first\n"
