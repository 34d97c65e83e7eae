"""Decoding bytes to text, for request bodies, files and programs' output."""

import codecs

from arbiter.errors import Invalid

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Python's own transforms, which no file is saved in.
_NOT_CHARSETS = {"idna", "punycode", "raw-unicode-escape", "undefined", "unicode-escape"}


def charset_named(name: str, location: str) -> str:
    """Return Python's canonical name for a charset, or raise Invalid if it is not one."""
    try:
        if (known := codecs.lookup(name).name) not in _NOT_CHARSETS:
            "a".encode(known)  # Refuses the codecs that are not for text.
            return known
    except (LookupError, ValueError):
        pass
    raise Invalid(location, f"{name!r} is not a known charset")


def encoding_of(start: bytes, charset: str | None = None) -> str:
    """Choose the encoding of some bytes: by byte-order mark, else `charset`, else UTF-8."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    return charset or "utf-8"


def unmarked_utf16(start: bytes) -> str | None:
    """Detect UTF-16 with no byte-order mark, by the zero bytes of its first ASCII characters."""
    even, odd = start[0:8:2], start[1:8:2]
    if len(odd) == 4 and all(even) and not any(odd):
        return "utf-16-le"
    if len(odd) == 4 and all(odd) and not any(even):
        return "utf-16-be"
    return None


def decode(raw: bytes, encoding: str, location: str, remedy: str) -> str:
    """Decode bytes strictly, or raise Invalid with the bad byte, its line and the `remedy`."""
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = error.object[: error.start].decode(encoding, "replace").count("\n") + 1
        culprit = f"byte 0x{error.object[error.start]:02x} on line {line}"
        name = encoding.removesuffix("-sig").upper()
        raise Invalid(location, f"{culprit} is not valid {name}; {remedy}") from None


def stream_decoder(encoding: str = "utf-8") -> codecs.IncrementalDecoder:
    r"""Make an incremental decoder for a program's output, which shows a bad byte as `\xNN`."""
    return codecs.getincrementaldecoder(encoding)("backslashreplace")


def cut(text: str, most_bytes: int) -> str:
    """Truncate text to at most `most_bytes` of UTF-8, without splitting a character."""
    raw = text[: most_bytes + 1].encode(errors="surrogatepass")
    if len(raw) <= most_bytes:
        return text
    return codecs.getincrementaldecoder("utf-8")("surrogatepass").decode(raw[:most_bytes])
