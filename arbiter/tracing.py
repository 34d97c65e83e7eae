"""OpenTelemetry spans for attempts, steps, publishes and webhooks.

All of it does nothing until `opentelemetry-api` is installed and the host has set a tracer
provider. A span holds names, ids and counts. It never holds a payload, nor an exception's message,
which may quote one.
"""

import json
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Literal

try:
    from opentelemetry import context, trace
    from opentelemetry.trace.propagation.tracecontext import TraceContextTextMapPropagator
except ImportError:
    _INSTALLED = False
else:
    _INSTALLED, _TRACER, _W3C = True, trace.get_tracer("arbiter"), TraceContextTextMapPropagator()

Kind = Literal["INTERNAL", "CLIENT", "PRODUCER", "CONSUMER"]

_NOTHING = nullcontext()


def _is_on() -> bool:
    return _INSTALLED and not isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider)


def span(
    name: str, kind: Kind = "INTERNAL", /, **attributes: str | int
) -> AbstractContextManager[None]:
    """Run a block in a new span. Each attribute's name gets the prefix `arbiter.`."""
    return _span(name, kind, attributes) if _is_on() else _NOTHING


@contextmanager
def _span(name: str, kind: Kind, attributes: dict[str, str | int]) -> Iterator[None]:
    with _TRACER.start_as_current_span(
        name, kind=trace.SpanKind[kind], record_exception=False, set_status_on_exception=False
    ):
        annotate(**attributes)
        try:
            yield
        except Exception as error:
            fail(type(error).__name__)
            raise


def annotate(**attributes: str | int) -> None:
    """Add attributes to the current span."""
    if _is_on():
        trace.get_current_span().set_attributes({f"arbiter.{k}": v for k, v in attributes.items()})


def fail(error_type: str) -> None:
    """Mark the current span as failed."""
    if _is_on():
        trace.get_current_span().set_attribute("error.type", error_type)
        trace.get_current_span().set_status(trace.StatusCode.ERROR)


def headers() -> dict[str, str]:
    """Return the W3C headers that continue the current trace. Outside a trace there are none."""
    carrier: dict[str, str] = {}
    if _is_on():
        _W3C.inject(carrier)
    return carrier


def current() -> str | None:
    """Return the current span's context as text, which `within` takes in any process."""
    return json.dumps(carrier) if (carrier := headers()) else None


def current_or_new(name: str) -> str | None:
    """Return `current()`. Outside a trace, begin one with an empty span of this name."""
    if found := current():
        return found
    with span(name, "PRODUCER"):
        return current()


def within(saved: str | None) -> AbstractContextManager[None]:
    """Run a block under the span that `current` saved, or with None outside any trace."""
    return _within(saved) if _is_on() else _NOTHING


@contextmanager
def _within(saved: str | None) -> Iterator[None]:
    token = context.attach(_W3C.extract(json.loads(saved or "{}"), context.Context()))
    try:
        yield
    finally:
        context.detach(token)
