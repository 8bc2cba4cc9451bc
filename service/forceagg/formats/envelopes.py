"""Find the messages in a record, whatever they are wrapped in."""

from base64 import b64decode
from collections.abc import Iterator
from typing import Any

from forceagg.contract.errors import InputError, Reason
from forceagg.formats import protobuf
from forceagg.formats.field_map import squash
from forceagg.formats.json_text import check_size, parse_json

Message = dict[str, Any]
Content = bytes | Message | InputError
"""A record's bytes, a table's row, or the reason why a line of a file is neither."""

_REGISTRY_HEADER = 5
"""A zero byte, and the schema's id in four."""
_AVRO_STARTS = (b"Obj\x01", b"\xc3\x01")
_MOST_LAYERS = 6
_IDS = frozenset(("objectid", "clusterid", "reportid", "nodeid"))


def unwrap(data: Content | None) -> list[Message | InputError]:
    """Each message, or why it cannot be read. One bad message of several costs only itself."""
    if isinstance(data, dict | InputError):
        return [data]
    try:
        if not data:
            raise _malformed("is empty")
        check_size(len(data))
        values = _values(data)
    except InputError as error:
        return [error]
    if len(values) == 1 and type(values[0]) is dict and "object_id" in values[0]:
        return values
    return [message for value in values for message in _opened(value, _MOST_LAYERS)]


def _malformed(cause: str) -> InputError:
    return InputError("message", cause, Reason.MALFORMED)


def _values(data: bytes) -> list[Any]:
    """One JSON value; or one for each line, with an `InputError` for a line that is none."""
    try:
        return [parse_json(data)]
    except InputError as error:
        if error.reason != Reason.MALFORMED:
            raise
        refusal = error
    framed = data[0] == 0 and len(data) > _REGISTRY_HEADER
    body = data[_REGISTRY_HEADER:] if framed else data
    if framed and body.lstrip()[:1] in (b"{", b"[", b'"'):
        return _values(body)
    if encoded := protobuf.sapient_body(body.removeprefix(b"\0") if framed else body):
        return [protobuf.decode(encoded)]
    if framed or data.startswith(_AVRO_STARTS):
        kind = "Avro, or another binary format of a schema registry" if framed else "Avro"
        raise _malformed(f"is binary {kind}, which is not read; have the producer write JSON")
    lines = [line for line in data.splitlines() if line.strip()]
    if sum(line[:1] == b"{" and line.rstrip()[-1:] == b"}" for line in lines) and len(lines) > 1:
        return [_value_or_error(line) for line in lines]
    raise refusal


def _value_or_error(line: bytes) -> Any:
    try:
        return parse_json(line)
    except InputError as error:
        return error


def _opened(value: Any, layers: int) -> Iterator[Message | InputError]:
    try:
        contents = _contents(value)
    except InputError as error:
        yield error
        return
    if contents is None:
        yield value
    elif not layers:
        yield InputError("message", f"is wrapped more than {_MOST_LAYERS} times", Reason.LIMIT)
    else:
        for content in contents:
            yield from _opened(content, layers - 1)


def _contents(value: Any) -> list[Any] | None:
    """What one layer holds; None if `value` is no envelope."""
    if isinstance(value, InputError):
        return None
    if isinstance(value, list):
        return value
    if isinstance(value, str) and value.lstrip()[:1] in ("{", "[", '"'):
        return _values(value.encode(errors="surrogatepass"))
    if not isinstance(value, dict):
        raise _malformed("must be a JSON object, not a single value")
    keys = {squash(key): key for key in value}
    if not _IDS.isdisjoint(keys):
        return None
    if "schema" in value and "payload" in value:
        return [value["payload"]]
    if "specversion" in value and "data" in value:
        return [value["data"]]
    if "specversion" in value and "data_base64" in value:
        return _values(_from_base64(value["data_base64"]))
    if "sapientmessage" in keys:
        return [value[keys["sapientmessage"]]]
    inner = [part for part in value.values() if isinstance(part, dict)]
    return [part for part in inner if "nodeid" in map(squash, part)] or None


def _from_base64(text: Any) -> bytes:
    try:
        return b64decode(text, validate=True) or b" "
    except (TypeError, ValueError):
        raise InputError("data_base64", "is not base64", Reason.MALFORMED) from None
