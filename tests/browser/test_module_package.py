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


def node(script, *arguments):
    imports = 'import { ArbiterSource, follow, resumingFetch } from "./arbiter.js";'
    return run(program("node"), "--input-type=module", "-e", imports + script, *arguments)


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
    script = """const [url, key, lastEventId] = process.argv.slice(1);
    const feed = follow(url, {
      lastEventId,
      headers: { Authorization: `Bearer ${key}` },
      onEvent: ({ data }) => console.log(data),
      onStatus: (status, error) =>
        status === "closed" && console.log(error?.status ?? feed.lastEventId, error?.message),
    });"""
    api.send_json("/v1/streams/s/events", [{"data": "had"}, {"data": "new"}])
    api.send_json("/v1/streams/s/close", status=204)
    command = [script, f"{api.base_url}/v1/streams/s/sse", api.key]
    assert node(*command, "1") == "new\n{ reason: 'closed' }\n3 undefined\n"
    assert node(*command, "9").startswith("409 The server answered 409: the cursor is beyond")


def test_a_handler_may_close_its_feed(api):
    """Node ends with an error if that leaves a promise rejected."""
    script = """
    const feed = follow(process.argv[1], { onEvent: (e) => feed.close(console.log(e.data)) });"""
    api.send_json("/v1/streams/s/events", [{"data": "first"}, {"data": "second"}])
    url = api.base_url.join(api.send_json("/v1/tickets", {"url": "/v1/streams/s/sse"})["url"])
    assert node(script, str(url)) == "first\n"


def test_a_function_gives_the_headers_of_each_request_and_has_three_chances(api):
    script = """const [url, key] = process.argv.slice(1);
    const giving = (...keys) => async () => ({ Authorization: `Bearer ${keys.shift()}` });
    const outcome = (headers) => new Promise((resolve) => follow(url, {
      headers,
      onStatus: (status, error) => status === "closed" && resolve(error?.status ?? error?.name),
    }));
    for (const headers of [
      giving("old", "old", key, "old", key),
      giving("old", "old", "old", key),
      new Headers({ Authorization: `Bearer ${key}` }),
      () => key,
    ]) console.log(await outcome(headers) ?? "ended");
    const source = new ArbiterSource(url, { headers: giving("old", key, key) });
    source.onmessage = ({ data }) => console.log(data);"""
    api.send_json("/v1/streams/s/events", {"data": 7})
    api.send_json("/v1/streams/s/close", status=204)
    printed = node(script, f"{api.base_url}/v1/streams/s/sse", api.key)
    assert printed.split() == ["ended", "401", "ended", "TypeError", "7"]


def test_an_option_of_the_wrong_type_is_an_error_that_names_it(server):
    script = """const url = process.argv[1];
    for (const make of [follow, (...given) => new ArbiterSource(...given)])
      for (const [name, ...given] of [
        ["source", undefined],
        ["source", Promise.resolve(url)],
        ["options", url, () => {}],
        ["onEvent", url, { onEvent: "show" }],
        ["headers", url, { headers: "Bearer x" }],
        ["headers", url, { headers: Promise.resolve({}) }],
        ["headers", url, { headers: { "no name": "x" } }],
        ["lastEventId", url, { lastEventId: {} }],
        ["withCredentials", url, { withCredentials: "false" }],
      ])
        try {
          make(...given).close();
          console.log("took", name);
        } catch (error) {
          if (!(error instanceof TypeError && error.message.includes(name))) console.log(error);
        }
    follow(url, { headers: null, onGap: undefined, lastEventId: 3 }).close();"""
    assert node(script, server.url) == ""


def test_a_chats_answer_lets_go_in_the_cache_and_goes_on_after_it_and_after_a_silent_cut():
    script = """import { createServer } from "node:http";
    const page = new EventTarget();
    globalThis.addEventListener = page.addEventListener.bind(page);
    const happen = (type) => page.dispatchEvent(new Event(type));
    const server = createServer(({ headers }, response) => {
      const id = Number(headers["last-event-id"] ?? 0) + 1;
      response.writeHead(200, { "Content-Type": "text/event-stream" });
      response.write(`id: ${id}\\ndata: ${id < 3 ? id : "[DONE]"}\\n\\n`);
      if (id === 1) response.on("close", () => happen("pageshow"));
    });
    await new Promise((resolve) => server.listen(0, "127.0.0.1", resolve));
    setTimeout(() => process.exit(1), 20_000);
    const answer = await resumingFetch(`http://127.0.0.1:${server.address().port}`);
    const events = ["pagehide", "online"];
    for await (const text of answer.body.pipeThrough(new TextDecoderStream())) {
      console.log(text.trim());
      if (events.length) happen(events.shift());
    }
    process.exit();"""
    assert node(script) == "data: 1\ndata: 2\ndata: [DONE]\n"
