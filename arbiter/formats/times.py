"""Times as the wire formats spell them."""

from datetime import UTC, datetime


def rfc3339(milliseconds: float, timespec: str = "milliseconds") -> str:
    moment = datetime.fromtimestamp(milliseconds / 1000, UTC)
    return moment.isoformat(timespec=timespec).replace("+00:00", "Z")


def epoch(moment: datetime | None) -> int:
    return int(moment.timestamp()) if moment else 0
