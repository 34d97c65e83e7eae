"""Formatting times for the wire formats: RFC 3339 text and epoch seconds."""

from datetime import UTC, datetime


def rfc3339(milliseconds: float, timespec: str = "milliseconds") -> str:
    """Format epoch milliseconds as an RFC 3339 time in UTC, ending in `Z`."""
    moment = datetime.fromtimestamp(milliseconds / 1000, UTC)
    return moment.isoformat(timespec=timespec).replace("+00:00", "Z")


def epoch(moment: datetime | None) -> int:
    """Convert a datetime to whole epoch seconds, and None to 0."""
    return int(moment.timestamp()) if moment else 0
