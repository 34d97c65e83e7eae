"""What a host's `user()`, `allow()` and `tenants=` may name."""

import pytest
from flask_login import AnonymousUserMixin
from werkzeug.local import LocalProxy

from arbiter.errors import NotFound


def proxy(value):
    return LocalProxy(lambda: value)


def test_a_user_that_is_not_one_user_is_refused(app, arbiter):
    async def later():
        return "me"

    anonymous, found = AnonymousUserMixin(), []
    app.register_blueprint(arbiter.chat_blueprint("echo", found.pop), url_prefix="/chat")

    def statuses(*users):
        found.extend(reversed(users))
        return [app.test_client().get("/chat").status_code for _ in users]

    nobody = ["None", "False", " ", "\t\n", "support:None", "support:", proxy(None), proxy(False)]
    assert statuses(*nobody) == [401] * len(nobody)
    mistakes = [True, "True", proxy(True), proxy(anonymous), f"u:{anonymous}", later(), later, 1.5]
    assert statuses(*mistakes) == [500] * len(mistakes)
    users = [0, 1, "Nonesuch", "support:7", "2001:db8::", "Ann <ann@example.com>", proxy("me")]
    assert statuses(*users) == [200] * len(users)


def test_an_anonymous_user_may_not_use_the_console(app, arbiter):
    console = arbiter.console_blueprint(AnonymousUserMixin)
    app.register_blueprint(console, url_prefix="/admin")
    assert app.test_client().get("/admin/console-api/v1/streams").status_code == 403


def test_a_string_of_tenants_names_one_tenant(app, arbiter):
    arbiter.agent("theirs", tenants="acme")(lambda run: "Hello")
    with pytest.raises(NotFound):
        arbiter.start("theirs", "Hi", tenant="a")
    started = arbiter.start("theirs", "Hi", tenant="acme")
    assert arbiter.result(started, 20, tenant="acme").state == "completed"
