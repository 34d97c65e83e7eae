"""The OpenAPI document, made from what the decorators on each view have declared."""

import inspect
import re
from importlib.metadata import version
from typing import Any

from apispec import APISpec
from apispec.ext.marshmallow import MarshmallowPlugin
from flask import Flask
from marshmallow import Schema
from werkzeug.routing import Rule

from arbiter.formats import jsontext
from arbiter.formats.jsontext import Verbatim
from arbiter.web.answers import EVENT_STREAM, Contract, contract_of
from arbiter.web.blueprint import Api, api_of
from arbiter.web.errors import ErrorShape
from arbiter.web.schemas import object_of

_DOCUMENT = "arbiter.openapi"
_VARIABLE = re.compile(r"<(?:(\w+):)?(\w+)>")
_STRING = {"type": "string"}
_ERRORS = {
    ErrorShape.MESSAGE: ("application/json", object_of("MessageError", error=str)),
    ErrorShape.CODED: (
        "application/json",
        object_of(
            "CodedError", error=object_of("ErrorDetail", code=str, message=str, details=dict)
        ),
    ),
    ErrorShape.PROBLEM: (
        "application/problem+json",
        object_of("Problem", type=str, title=str, status=int, detail=str),
    ),
}
_TOO_LONG = {
    "description": "The URL is too long. The WSGI server answers, before any route.",
    "content": {"text/html": {"schema": _STRING}},
}
_MEANINGS = {200: "OK", 201: "Stored", 204: "Done, or nothing more to send"}


def document_of(app: Flask) -> Verbatim:
    """Return the app's OpenAPI document, as JSON text.

    It is built once, since anyone may ask for it, and an app that serves takes no more routes.
    """
    if _DOCUMENT not in app.extensions:
        app.extensions[_DOCUMENT] = Verbatim(jsontext.dumps(_describe(app)))
    document: Verbatim = app.extensions[_DOCUMENT]
    return document


def _describe(app: Flask) -> dict[str, Any]:
    plugin = MarshmallowPlugin()
    spec = APISpec("Arbiter", version("arbiter-streams"), "3.1.0", [plugin])
    spec.components.security_scheme("key", {"type": "http", "scheme": "bearer"})
    spec.components.security_scheme("ticket", {"type": "apiKey", "in": "query", "name": "ticket"})
    for rule in app.url_map.iter_rules():
        api, view = api_of(rule.endpoint), app.view_functions.get(rule.endpoint)
        # A host's chat and its console's copy of these routes are behind the host's own login.
        if api and view and contract_of(view).answers and rule.endpoint.startswith(f"{api.name}."):
            [method] = (rule.methods or set()) - {"HEAD", "OPTIONS"}
            operation = _operation(plugin, api, rule, method, view)
            spec.path(_VARIABLE.sub(r"{\2}", rule.rule), operations={method.lower(): operation})
    return spec.to_dict()


def _operation(plugin: Any, api: Api, rule: Rule, method: str, view: Any) -> dict[str, Any]:
    contract, (error_type, error_schema) = contract_of(view), _ERRORS[api.errors]
    failure = {"description": "An error", "content": {error_type: {"schema": error_schema}}}
    answers = {str(status): _answer(status, body) for status, body in contract.answers.items()}
    if contract.may_stream:
        answers["200"]["content"] |= _answer(200, EVENT_STREAM)["content"]
    operation = {
        "operationId": view.__name__,
        "summary": inspect.getdoc(view),
        "tags": [api.name.removeprefix("arbiter_")],
        "parameters": _parameters(plugin, rule, method, contract),
        "responses": answers | {"414": _TOO_LONG, "4XX": failure, "5XX": failure},
    }
    if contract.scopes:
        operation["description"] = f"Needs the scope {contract.scopes}."
        operation["security"] = [{"key": []}] + [{"ticket": []}] * (method == "GET")
    if body := contract.inputs.get("body"):
        content = {"application/json": {"schema": _any_of(body)}}
        text = {"text/plain": {"schema": _STRING}} if contract.reads_text else {}
        required = isinstance(body, list) or bool(body().validate({}))
        operation["requestBody"] = {"required": required, "content": content | text}
    return operation


def _parameters(plugin: Any, rule: Rule, method: str, contract: Contract) -> list[dict[str, Any]]:
    checked = contract.inputs.get("path", Schema)().fields.items()
    schemas = {f.data_key or name: plugin.converter.field2property(f) for name, f in checked}
    parameters = []
    for kind, name in _VARIABLE.findall(rule.rule):
        schema = schemas.get(name) or ({"type": "integer", "minimum": 0} if kind else _STRING)
        parameters.append({"in": "path", "name": name, "required": True, "schema": schema})
    if query := contract.inputs.get("query"):
        parameters.append({"in": "query", "schema": query})
    if contract.streams:
        parameters.append({"in": "header", "name": "Last-Event-ID", "schema": _STRING})
        parameters.append({"in": "query", "name": "last_event_id", "schema": _STRING})
    if method == "POST" and (contract.streams or 201 in contract.answers):
        parameters.append({"in": "header", "name": "Idempotency-Key", "schema": _STRING})
    return parameters


def _answer(status: int, body: Any) -> dict[str, Any]:
    answer: dict[str, Any] = {"description": _MEANINGS[status]}
    if isinstance(body, str):
        answer["content"] = {body: {"schema": _STRING}}
    elif body is not None:
        answer["content"] = {"application/json": {"schema": _any_of(body)}}
    return answer


def _any_of(declared: Any) -> Any:
    """Convert a declared body to an OpenAPI schema: a list is `anyOf`, a nested list an array."""
    if not isinstance(declared, list):
        return declared
    choices = [
        {"type": "array", "items": _any_of(each)} if isinstance(each, list) else each
        for each in declared
    ]
    return {"anyOf": choices} if len(choices) > 1 else choices[0]
