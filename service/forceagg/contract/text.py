"""Bytes to text, and text to JSON: encodings, byte-order marks and limits on size."""

import codecs
import json
from typing import Any

import orjson

from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TOO_DEEP = f"is nested more than {limits.NESTING} deep"


def encoding_of(start: bytes) -> str:
    """The encoding of JSON or TOML, both of which begin with an ASCII character."""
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


def check_size(size: int) -> None:
    if size > limits.MESSAGE_BYTES:
        cause = f"is {size} bytes; the limit is {limits.MESSAGE_BYTES}"
        raise InputError("message", cause, Reason.LIMIT)


def parse_message(data: bytes | None) -> dict[str, Any]:
    """One JSON object."""
    if not data:
        raise InputError("message", "is empty", Reason.MALFORMED)
    check_size(len(data))
    try:
        value = orjson.loads(data)
    except orjson.JSONDecodeError:
        value = _parse_leniently(decode(data, "message"))
    if not isinstance(value, dict):
        kind = "an array" if isinstance(value, list) else "a single value"
        raise InputError("message", f"must be a JSON object, not {kind}", Reason.MALFORMED)
    if data.count(b"[") + data.count(b"{") > limits.NESTING:
        _check_nesting(value)
    return value


def _parse_leniently(text: str) -> Any:
    """Let NaN and Infinity through, so that the error can name the field that holds one."""
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"is not JSON ({error.msg.removesuffix(' at')} at character {error.pos + 1})"
        raise InputError("message", cause, Reason.MALFORMED) from None
    except RecursionError:
        raise InputError("message", _TOO_DEEP, Reason.LIMIT) from None
    except ValueError:
        raise InputError("message", "holds a number with too many digits", Reason.LIMIT) from None


def _check_nesting(value: object) -> None:
    layer = [value]
    for _ in range(limits.NESTING):
        layer = [
            child
            for parent in layer
            for child in (parent.values() if isinstance(parent, dict) else parent)  # type: ignore[attr-defined]
            if isinstance(child, dict | list)
        ]
        if not layer:
            return
    raise InputError("message", _TOO_DEEP, Reason.LIMIT)


def printable(text: str) -> str:
    """`text` with every control character escaped, so that it cannot steer a terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)
