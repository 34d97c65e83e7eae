"""Routes for those who operate the server."""

from contextlib import suppress

from flask import Response, current_app, request

from arbiter.access.keys import Scope
from arbiter.api.ops.schemas import Document, Health, Totals
from arbiter.concurrency.failures import unsaved_failures
from arbiter.errors import Unavailable
from arbiter.runs.executor import Executor
from arbiter.runs.table import queue_gauges
from arbiter.settings import shipped
from arbiter.store.metrics import totals
from arbiter.web.answers import answers, json_answer
from arbiter.web.auth import requires
from arbiter.web.blueprint import Api
from arbiter.web.current import current_runtime
from arbiter.web.openapi import document_of

blueprint = Api("ops")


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
    if lag := runtime.service(Executor).admission.lag:
        raise Unavailable(lag)
    if runtime.db.query("SELECT pg_is_in_recovery()")[0][0]:
        raise Unavailable("the database is a standby")
    return json_answer({"status": "ready"})


@blueprint.get("/metrics")
@requires(Scope.METRICS_READ)
@answers(200, "text/plain")
def metrics() -> Response:
    """Report Prometheus metrics, summed over every worker of this database."""
    runtime = current_runtime()
    with suppress(Unavailable):  # A database that takes no writes is when metrics matter most.
        runtime.save_counts()
    counts = totals(runtime.db) + runtime.log.counts + unsaved_failures
    lag = {"retention_lag_seconds": runtime.janitor.lag_seconds()}
    text = Totals({**counts, **queue_gauges(runtime.db), **lag}).as_text()
    return Response(text, content_type="text/plain; version=0.0.4; charset=utf-8")


@blueprint.get("/openapi.json")
@answers(200, Document)
def openapi() -> Response:
    """Describe every route, in OpenAPI 3.1."""
    return json_answer(document_of(current_app))


@blueprint.get("/arbiter.js")
@answers(200, "text/javascript")
def browser_module() -> Response:
    """Serve the browser module."""
    script = (shipped("browser") / "arbiter.js").read_bytes()
    response = Response(script, headers=[("Cache-Control", "no-cache")], mimetype="text/javascript")
    response.add_etag()
    response.make_conditional(request)
    return response
