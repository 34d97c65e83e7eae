"""A host with a console for its admins, a CSRF check, and none of Arbiter's own routes."""

from flask import Flask, request
from flask_wtf import CSRFProtect

from arbiter import Arbiter

app = Flask("host")
app.secret_key = "test"
arbiter, csrf = Arbiter(), CSRFProtect(app)
arbiter.init_app(app, routes=False)
console = arbiter.console_blueprint(lambda: request.cookies.get("role") == "admin")
app.register_blueprint(console, url_prefix="/admin/streams")
for blueprint in arbiter.blueprints:
    csrf.exempt(blueprint)
app.add_url_rule("/", "home", lambda: "home")
