"""What can go wrong, in the domain's words. `web.errors` turns these into HTTP."""


class ArbiterError(Exception):
    """A refusal whose message is fit to show to whoever asked."""


class SetupError(ArbiterError):
    """The server cannot start as it is configured."""


class Invalid(ArbiterError):
    """Bad input. `location` names the field, as in `body.lines[3].text`."""

    def __init__(self, location: str, problem: str) -> None:
        super().__init__(f"{location}: {problem}")
        self.location = location
        self.problem = problem


class TooLarge(Invalid):
    """Input past a size limit."""


class Unsupported(Invalid):
    """Input in an encoding that cannot be read here."""


class Unauthorized(ArbiterError):
    """No valid key or ticket."""


class Forbidden(ArbiterError):
    """A valid key or ticket that does not allow this."""


class NotFound(ArbiterError):
    """No such thing, or it is another tenant's."""


class Conflict(ArbiterError):
    """The request does not fit the present state of its stream."""


class CursorExpired(ArbiterError):
    """The events after a cursor can no longer be replayed."""


class OverLimit(ArbiterError):
    """A quota is used up for now."""


class Unavailable(ArbiterError):
    """A passing fault: the same request may work in a moment."""


class AgentFailed(Exception):
    """Raise it in an agent or a run's block to fail the run, with a message meant for readers."""
