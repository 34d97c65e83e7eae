"""A host's writes to named streams: at once, or as a part of its own transaction."""

from functools import partial
from typing import Any

from sqlalchemy.orm import Session, scoped_session

from arbiter.access.keys import check_tenant
from arbiter.api.streams import lifecycle
from arbiter.checks import stream_event
from arbiter.runtime import Runtime
from arbiter.store.append import Plan, Write
from arbiter.store.host_transaction import append_at_commit

AnySession = Session | scoped_session[Any]


def publish(
    runtime: Runtime, tenant: str, name: str, type: str, data: Any, session: AnySession | None
) -> int | None:
    event = stream_event("event", {"type": type, "data": data})
    plan = partial(lifecycle.writing, [event], None)
    answer = _write(runtime, tenant, name, session, plan, len(event.data))
    return int(answer["last_seq"]) if answer else None


def close(runtime: Runtime, tenant: str, name: str, session: AnySession | None) -> None:
    _write(runtime, tenant, name, session, lifecycle.closing)


def _write(
    runtime: Runtime, tenant: str, name: str, session: AnySession | None, plan: Plan, size: int = 0
) -> Any:
    write = Write(lifecycle.stream_ref(check_tenant(tenant), name, "name"), plan, True, size=size)
    runtime.prepare()
    if session is None:
        return runtime.log.append(write)
    append_at_commit(session.connection(), write, runtime.log)
    return None
