"""Request and response schemas of the account routes."""

from marshmallow import Schema, fields, validate

from arbiter.web.schemas import Seconds, object_of


class TicketRequest(Schema):
    """The body that asks for a ticket: the URL to open, and for how long."""

    url = fields.String(required=True, validate=validate.Length(1, 8000))
    ttl_seconds = Seconds(load_default=3600, validate=validate.Range(0.1, 86_400))


Key = object_of("Key", tenant=str, scopes=[str])
Ticket = object_of("Ticket", ticket=str, url=str, expires_at=int)
