"""Routes for those who operate the server."""

from flask import Response

from arbiter.errors import Unavailable
from arbiter.web.answers import answers, json_answer
from arbiter.web.blueprint import Api
from arbiter.web.runtime import current_runtime
from arbiter.web.schemas import object_of

blueprint = Api("ops")

Health = object_of("Health", status=str)


@blueprint.get("/healthz")
@answers(200, Health)
def health() -> Response:
    """Say that the worker answers, whatever the state of the database."""
    return json_answer({"status": "ok"})


@blueprint.get("/readyz")
@answers(200, Health)
def readiness() -> Response:
    """Say whether this worker should be sent traffic."""
    runtime = current_runtime()
    if runtime.ticker.draining:
        raise Unavailable("the server is shutting down")
    if runtime.db.query("SELECT pg_is_in_recovery()")[0][0]:
        raise Unavailable("the database is a standby")
    return json_answer({"status": "ready"})
