"""Telling a proxy's prefix from the app's own path, so that a ticket opens one route only.

A ticket is signed for the path that the browser asks for, and a proxy may strip the start of that
without telling the app. Matching any ending would not do: `/v1/streams/task-events` ends with the
route `/task-events`. So the app's own path begins at the first place where one of its routes does.
"""

from collections.abc import Iterable
from contextlib import suppress

from flask import current_app, request
from werkzeug.exceptions import HTTPException
from werkzeug.routing import Rule

MAX_PREFIX_SEGMENTS = 10


def prefix_of(path: str) -> str:
    """Return the part of a browser's path that comes before the app's routes, or else ""."""
    before_names = _paths_before_names()
    slashes = [index for index, character in enumerate(path) if character == "/"]
    for index in slashes[: MAX_PREFIX_SEGMENTS + 1]:
        if path.startswith(before_names, index):
            return path[:index]
        # A catch-all, such as a single-page app's, matches a prefix too.
        if (rule := _rule_for(path[index:])) and (
            _takes_tickets(rule) or "<path:" not in rule.rule
        ):
            return path[:index]
    return ""


def browsers_paths(prefixes: Iterable[str]) -> list[str]:
    """Return the paths that the browser may have asked for, given the prefixes in its ticket."""
    root, own = request.script_root, request.path
    paths = [p + own for p in prefixes if p.endswith(root) and prefix_of(p + own) == p]
    return paths if root and _is_part_of_a_route(root) else [root + own, *paths]


def _is_part_of_a_route(root: str) -> bool:
    """Whether the script root is really the start of another route's path.

    It comes from a header, which a careless proxy lets the browser set.
    """
    whole = root + request.path
    rest = whole.removeprefix(prefix_of(whole))
    if len(rest) <= len(request.path):
        return False
    if rest.removesuffix(request.path).startswith(_paths_before_names()):
        return True
    rule = _rule_for(rest)
    return rule is not None and _takes_tickets(rule) and rule.endpoint != request.endpoint


def _paths_before_names() -> tuple[str, ...]:
    """Return the fixed start of each route that has a variable, such as `/v1/streams/`.

    What follows one is a name, even if it holds slashes and so matches no route.
    """
    rules = filter(_takes_tickets, current_app.url_map.iter_rules())
    return tuple({each.rule.partition("<")[0] for each in rules if "<" in each.rule} - {"/"})


def _rule_for(path: str) -> Rule | None:
    with suppress(HTTPException):
        if adapter := current_app.create_url_adapter(request):
            return adapter.match(path, "GET", return_rule=True)[0]
    return None


def _takes_tickets(rule: Rule) -> bool:
    contract = getattr(current_app.view_functions.get(rule.endpoint), "contract", None)
    return getattr(contract, "scopes", None) is not None
