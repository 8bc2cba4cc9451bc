"""Bytes to text, and text that is safe to show."""

import codecs
from pathlib import Path

from forceagg.contract.errors import InputError, Reason

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CP1252 = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
NOT_UTF8 = "is not UTF-8, so it is read as Windows-1252; check names with accents"


def encoding_of(start: bytes) -> str:
    """The encoding of text that begins with an ASCII character, as JSON and TOML do."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    if len(start) > 1 and (start[0] == 0) != (start[1] == 0):
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def decode(data: bytes, field: str) -> str:
    encoding = encoding_of(data)
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        where = f"on line {line}" if line > 1 else f"at position {error.start}"
        name = encoding[:6].rstrip("-").upper()
        cause = f"byte {error.object[error.start]:#04x} {where} is not {name}; save it as UTF-8"
        raise InputError(field, cause, Reason.MALFORMED) from None


def repaired(text: str) -> str | None:
    """The same bytes as Windows-1252, if UTF-8 with `surrogateescape` found them invalid.

    The five bytes that it lacks stand for themselves, so that no two names become one.
    """
    try:
        text.encode()
    except UnicodeEncodeError:
        return codecs.charmap_decode(text.encode(errors="surrogateescape"), "strict", _CP1252)[0]
    return None


def read_secret(path: Path, flag: str) -> str:
    """Less its line end. No error shows any of it."""
    try:
        return decode(path.read_bytes(), flag).rstrip("\r\n")
    except OSError as error:
        raise InputError(flag, f"cannot be read: {error.strerror}") from None
    except InputError:
        raise InputError(flag, "must hold text in UTF-8") from None


def printable(text: str) -> str:
    """`text` with every control character escaped, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
