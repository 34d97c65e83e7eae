import pytest

from arbiter.agents.registry import load_agents
from arbiter.errors import SetupError

GOOD = '[agents.say]\nkind = "command"\nargv = ["echo", "café"]\ncwd = "sub"\n'
MODEL = '[agents.m]\nkind = "openai"\nbase_url = "http://localhost/v1"\nmodel = "m"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_a_file_as_people_save_it_reads_like_a_clean_one(tmp_path, encoding, newline):
    (path := tmp_path / "agents.toml").write_text(GOOD, encoding, newline=newline)
    command = load_agents(path)["say"].function
    assert (command.argv, command.cwd) == (["echo", "café"], str(tmp_path / "sub"))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (GOOD.replace("[agents.say]", "[agents.say"), "line 1"),
        (GOOD.replace("agents.", "agent."), "agent: expected tables"),
        (GOOD.replace("command", "shell"), "agents.say.kind"),
        (GOOD.replace('["echo", "café"]', '"echo hi"'), "agents.say.argv"),
        (GOOD.replace('"café"', "1"), "agents.say.argv"),
        (GOOD.replace("cwd", "cdw"), "agents.say.cdw"),
        (GOOD.replace("say", '"a b"'), "a name is"),
        (MODEL + 'headers_env = ["KEY"]', "agents.m.headers_env"),
        (MODEL + 'headers_env = {"api key" = "KEY"}', "'api key' is not the name of a header"),
        (MODEL + 'headers_env = {api-key = "sk-secret"}', "api-key must be the name of an env"),
        (MODEL + "headers_env = {api-key = 1}", "api-key must be the name of an env"),
        (MODEL + "options = 1", "agents.m.options"),
        (MODEL + "options = {stream = false}", "stream is set by the agent"),
        (MODEL + "options = {n = 2}", "n must be 1"),
        (MODEL + "options = {seed = 2030-01-01}", "seed holds a date"),
        (MODEL + "options = {temperature = nan}", "temperature holds a date, inf or nan"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, cause):
    (path := tmp_path / "agents.toml").write_text(text)
    with pytest.raises(SetupError, match=cause):
        load_agents(path)
