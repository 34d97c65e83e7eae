"""The manual's commands run, its links lead somewhere, and it leaves nothing out."""

import contextlib
import json
import re
import subprocess
from pathlib import Path

import pytest

from arbiter.cli import main
from arbiter.settings import PARSERS
from tests.support.server import ARBITER, ROOT, Server, cli, environment, reach
from tests.support.waiting import until

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
PAGES += sorted(ROOT.glob("examples/*/README.md"))
#: The packages that run these tests stand in for the venv, so nothing is downloaded.
INSTALLED = ["-o", ".venv/.run", "-o", ".venv/.dev", f"BIN={Path(ARBITER).parent}"]


def blocks(page, language="sh"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def shell(script, api, folder):
    env = environment(**reach(api))
    env["PATH"] = f"{Path(ARBITER).parent}:{env['PATH']}"
    script = script.replace("http://127.0.0.1:8000", str(api.base_url))
    return subprocess.check_output(["sh", "-ec", script], cwd=folder, env=env, timeout=60).decode()


def test_the_readme_starts_a_server_drops_a_run_and_resumes_it(data_dir, tmp_path):
    _, commands, resume = blocks(ROOT / "README.md")
    run, test = (line.partition("#")[0].split() for line in commands.splitlines())
    checks = subprocess.check_output([*test, "--dry-run", *INSTALLED], cwd=ROOT, text=True)
    assert all(tool in checks for tool in ("ruff check", "mypy", "lint-imports", "pytest"))

    agents = re.search(r"`ARBITER_AGENTS=(\S+) make run`", (ROOT / "README.md").read_text())[1]
    with contextlib.ExitStack() as stack:
        stack.callback(cli, "migrate", ARBITER_DATA_DIR=data_dir)  # Stops the Postgres left over.
        server = Server(None, 0, ARBITER_DATA_DIR=data_dir, ARBITER_AGENTS=agents)
        stack.callback(server.close)
        server.command = [*run, *INSTALLED, f"ARGS=--port {server.port}"]
        server.start()
        key = until(lambda: re.search(r"export ARBITER_KEY=(\S+)", server.log))[1]
        printed = shell(resume, server.client(key), tmp_path)
    assert "event: done" not in (tmp_path / "seen.txt").read_text()
    deltas = re.findall(r"^event: text\ndata: (.*)$", printed, re.MULTILINE)
    text = "".join(json.loads(data)["delta"] for data in deltas)
    assert text == "".join(f"tick {n}\n" for n in range(1, 21))


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("streams", 'id: 1\nevent: created\ndata: {"id":7}\n\nid: 2\nevent: stream.end\n'),
        ("runs", '"content":"Hello there"'),
        ("run-logs", '"text":"copied 12 files"'),
        ("sessions", '"sequence":1,"context":{},"data":{"text":"Hi"}'),
        ("task-events", '{"data":[{"id":"evt_'),
        ("schedules", '"schedule_phrase":"every weekday at 09:00"'),
        ("browsers", '"url":"/v1/streams/orders/sse?types=created&ticket='),
        ("client", "Hello\n"),
    ],
)
def test_a_pages_commands_work_as_printed(api, tmp_path, name, shown):
    script = "".join(blocks(DOCS / "http.md") + blocks(DOCS / f"{name}.md"))
    assert shown in shell('curl() { command curl -sf "$@"; }\n' + script, api, tmp_path)


def test_the_clients_example_prints_what_it_published(api, capsys):
    [example] = blocks(DOCS / "client.md", "python")
    exec(example, {"url": str(api.base_url), "key": api.key})
    assert capsys.readouterr().out.startswith("1 changed {'tea': 3}\n")


def test_the_settings_page_lists_exactly_the_settings():
    listed = re.findall(r"^\| `(\w+)`", (DOCS / "settings.md").read_text(), re.MULTILINE)
    assert listed == list(PARSERS)


def test_every_command_and_flag_is_documented():
    def words(command):
        yield from (flag for each in command.params for flag in each.opts if flag[:2] == "--")
        for name in command.list_commands(None) if hasattr(command, "list_commands") else ():
            yield f" {name}"
            yield from words(command.get_command(None, name))

    page = (DOCS / "client.md").read_text()
    assert [word for word in words(main) if word not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_a_file_and_its_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
