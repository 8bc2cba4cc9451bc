"""Bytes to JSON, within the limits on size and depth."""

import json
from typing import Any

import orjson

from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason
from forceagg.contract.text import decode

_LIST, _OBJECT = b"[{"
_TOO_DEEP = f"is nested more than {limits.NESTING} deep"


def check_size(size: int, field: str = "message") -> None:
    if size > limits.MESSAGE_BYTES:
        cause = f"is {size} bytes; the limit is {limits.MESSAGE_BYTES}"
        raise InputError(field, cause, Reason.LIMIT)


def parse_json(data: bytes) -> Any:
    try:
        value = orjson.loads(data)
    except orjson.JSONDecodeError:
        value = _parse_leniently(decode(data, "message"))
    if data.count(_LIST) + data.count(_OBJECT) > limits.NESTING and isinstance(value, dict | list):
        _check_nesting(value)
    return value


def dump_json(value: object) -> bytes:
    """The inverse of `parse_json`, for NaN, huge numbers and halves of surrogate pairs too."""
    text = json.dumps(value, separators=(",", ":"), ensure_ascii=False)
    return text.encode(errors="backslashreplace")


def _parse_leniently(text: str) -> Any:
    """Let NaN and Infinity through, which Python and pandas write."""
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
