"""What a chat's user, and what a key's holder, learn of a built-in agent's failure."""

import pytest
from flask import Flask

from tests.api.chats.talking import turn
from tests.support.model import chunk, data, response

SECRET = "org_4711"
ERROR = {"error": {"message": f"no access for {SECRET}"}}
MODEL = 'kind = "openai"\nmodel = "m"\nbase_url = "{url}"\n'


@pytest.mark.parametrize(
    ("table", "sent"),
    [
        (MODEL, response(str(ERROR), 403)),
        (MODEL, response(chunk({"content": "Half"}) + data(ERROR))),
        (MODEL + f'api_key_env = "{SECRET}"', b""),
        (f'kind = "command"\nargv = ["sh", "-c", "echo {SECRET} >&2; exit 1"]', b""),
        (f'kind = "command"\nargv = ["/{SECRET}/missing"]', b""),
    ],
    ids=["status", "in the stream", "no key", "stderr", "no program"],
)
def test_a_failures_words_are_in_the_run_and_not_in_the_chat(
    arbiter, database, endpoint, tmp_path, table, sent
):
    endpoint.answer = lambda _request, sock: sock.sendall(sent)
    (agents := tmp_path / "agents.toml").write_text("[agents.a]\n" + table.format(url=endpoint.url))
    app = Flask("host")
    app.config.update(DATABASE_URL=database, ARBITER_AGENTS=str(agents))
    arbiter.init_app(app)
    user = app.test_client()
    app.register_blueprint(arbiter.chat_blueprint("a", lambda: "me"), url_prefix="/chat")
    answer = user.post("/chat", json=turn()).text
    for seen in (answer, user.get("/chat/c").text, user.get("/chat/c/stream").text):
        assert "The answer failed." in seen and SECRET not in seen
    assert SECRET in arbiter.result(user.get("/chat").json["chats"][0]["request_id"]).error
