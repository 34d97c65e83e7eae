"""Fast scans that find where JSON values end, without parsing or validating them."""

import re

from arbiter.concurrency.tasks import Pace
from arbiter.formats.jsontext import MAX_DEPTH

SLICE_CHARACTERS = 2**15
#: How many levels of nested arrays and objects the scans' patterns can match.
SLICE_DEPTH = 8

_STRING = r'"(?>(?:(?>[^"\\]+)|\\.)*)"'
_ONLY_BRACKETS = bytes.maketrans(b"{}", b"[]"), bytes(set(range(256)) - set(b"[]{}"))


def _nest(depth: int) -> str:
    inner = f"|{_nest(depth - 1)}" if depth > 1 else ""
    return rf'[\[{{](?>(?:(?>[^"\[\]{{}}]+)|{_STRING}{inner})*)[\]}}]'


def _members(nests: str) -> re.Pattern[str]:
    member = rf'(?>(?:(?>[^"\[\]{{}},]+)|{_STRING}{nests})+)(?=[,\]}}])'
    return re.compile(f"{member}(?:,{member})*")


_MEMBERS, _FLAT_MEMBERS = _members(f"|{_nest(SLICE_DEPTH)}"), _members("")
_NEXT_NEST = re.compile(rf"[ \t\r\n,]*{_nest(SLICE_DEPTH)}")


def whole_members(text: str, at: int, levels_left: int) -> str:
    """Return the text of as many whole array or object members, from `at`, as fit in a slice.

    It stops before a member that might nest deeper than `levels_left`.
    """
    pattern = _MEMBERS if levels_left >= SLICE_DEPTH else _FLAT_MEMBERS
    found = pattern.match(text, at, at + SLICE_CHARACTERS)
    return found[0] if found else ""


def more_objects_than(count: int, text: str) -> bool:
    """Whether a text certainly holds over `count` objects, in an array or one after another."""
    if text.count("{") <= count:
        return False
    at, pace = text.find("{"), Pace()
    for _ in range(count + 1):
        if not (found := _NEXT_NEST.match(text, at, at + SLICE_CHARACTERS)):
            return False
        at = found.end()
        pace()
    return True


def longer_than(most: int, text: str, at: int) -> bool:
    """Whether the array or object at `at` is surely over `most` characters, even when compact."""
    if len(text) - at <= most:
        return False
    at, depth, size, in_string, pace = at + 1, 1, 0, False, Pace()
    while at < len(text):
        piece = text[at : at + SLICE_CHARACTERS]
        at += SLICE_CHARACTERS
        # Escapes that would look like the end of a string go, also one that the slice has cut.
        piece = piece.replace("\\\\", "_").replace('\\"', "_")
        at += piece.endswith("\\")
        parts = piece.split('"')
        outside = "".join(parts[in_string::2]).encode(errors="replace")
        in_string ^= len(parts) % 2 == 0
        unpaired = outside.translate(*_ONLY_BRACKETS)
        for _ in range(MAX_DEPTH):
            if b"[]" not in unpaired:
                break
            unpaired = unpaired.replace(b"[]", b"")
        if unpaired.count(b"]") >= depth:
            return False
        depth += unpaired.count(b"[") - unpaired.count(b"]")
        spaces = len(outside) - len(outside.translate(None, b" \t\r\n"))
        # An escape is longer than the character that it stands for.
        size += len(piece) - spaces - piece.count("\\") - 5 * piece.count("\\u")
        if size > most:
            return True
        pace()
    return False
