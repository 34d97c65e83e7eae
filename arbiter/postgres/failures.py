"""Saying why Postgres failed us."""


def describe(error: BaseException) -> str:
    """The cause in one line, without the statement or its values."""
    lines = str(getattr(error, "orig", error)).strip().splitlines()
    return " ".join(lines[0].split()) if lines else type(error).__name__
