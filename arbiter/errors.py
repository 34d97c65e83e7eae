"""Arbiter's exceptions. `web.errors` turns them into HTTP responses."""


class ArbiterError(Exception):
    """The base class of Arbiter's errors. The message is safe to show to the client."""


class SetupError(ArbiterError):
    """Arbiter cannot start or work as it is configured."""


class Invalid(ArbiterError):
    """An argument or a request's field is not valid. Over HTTP it is a 400.

    :param location: The field at fault, as in `body.lines[3].text`. It is kept as an attribute.
    :param problem: What is wrong with the field. It is kept as an attribute.
    """

    def __init__(self, location: str, problem: str) -> None:
        super().__init__(f"{location}: {problem}")
        self.location = location
        self.problem = problem


class TooLarge(Invalid):
    """The input exceeds a size limit. Over HTTP it is a 413."""


class Unsupported(Invalid):
    """The input is in an encoding that Arbiter cannot read. Over HTTP it is a 415."""


class Unauthorized(ArbiterError):
    """The request has no valid API key or ticket. Over HTTP it is a 401."""


class Forbidden(ArbiterError):
    """The API key or ticket is valid, but does not allow this request. Over HTTP it is a 403."""


class NotFound(ArbiterError):
    """The stream or other resource is missing, or is another tenant's. Over HTTP it is a 404."""


class Conflict(ArbiterError):
    """The request does not fit the current state of its stream. Over HTTP it is a 409."""


class CursorExpired(ArbiterError):
    """The events after the reader's cursor can no longer be replayed. Over HTTP it is a 410."""


class OverLimit(ArbiterError):
    """A quota, such as a key's open streams, is used up for now. Over HTTP it is a 429."""


class Unavailable(ArbiterError):
    """A transient fault occurred, and the same request may work shortly. Over HTTP it is a 503."""


class AgentFailed(Exception):
    """Raise this in an agent or a run's block to fail the run. Its message is shown to readers."""


class StepFailed(ArbiterError):
    """A durable agent's step has raised an exception, in this attempt or in an earlier one.

    :param name: The step's name. It is kept as an attribute.
    :param error: The exception's type and message. It is kept as an attribute.
    :param public: Whether it was an `AgentFailed`, whose words a chat's user may read.
    """

    def __init__(self, name: str, error: str, public: bool = False) -> None:
        super().__init__(f"step {name!r} failed: {error}")
        self.name, self.error, self.public = name, error, public


class StepInDoubt(ArbiterError):
    """A step with `once=True` lost its worker, so nobody knows whether its effect has happened."""


class Unanswered(ArbiterError):
    """A durable agent's question has had no answer within its timeout."""
