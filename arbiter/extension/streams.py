"""A host's writes to named streams: at once, or as a part of its own transaction."""

from typing import Any

from sqlalchemy.orm import Session, scoped_session

from arbiter.access.keys import check_tenant
from arbiter.api.streams import lifecycle
from arbiter.checks import stream_event
from arbiter.runtime import Runtime
from arbiter.store.append import Write
from arbiter.store.host_transaction import append_at_commit
from arbiter.store.streams import StreamRef

AnySession = Session | scoped_session[Any]


def publish(
    runtime: Runtime, tenant: str, name: str, type: str, data: Any, session: AnySession | None
) -> int | None:
    event = stream_event("event", {"type": type, "data": data})
    answer = _write(runtime, lifecycle.appending(_ref(tenant, name), [event]), session)
    return int(answer["last_seq"]) if answer else None


def close(runtime: Runtime, tenant: str, name: str, session: AnySession | None) -> None:
    _write(runtime, lifecycle.closing(_ref(tenant, name), create=True), session)


def _ref(tenant: str, name: str) -> StreamRef:
    return lifecycle.stream_ref(check_tenant(tenant), name, "name")


def _write(runtime: Runtime, write: Write, session: AnySession | None) -> Any:
    runtime.prepare()
    if session is None:
        return runtime.log.append(write)
    append_at_commit(session.connection(), write, runtime.log)
    return None
