"""The id of a report that has none: a hash of all but its cluster and revision.

Stored state holds these ids, so the hashed text must not change.
"""

import json
from hashlib import blake2b
from json.encoder import encode_basestring_ascii
from math import isfinite
from typing import Any

from forceagg.contract.events import Proposition, TimeSource, Version
from forceagg.formats.envelopes import debezium
from forceagg.formats.envelopes.unwrapping import Message
from forceagg.formats.values.field_map import FieldMap

_sorted_json = json.JSONEncoder(sort_keys=True).encode
_FEW_KEYS = 6


def content_id(
    data: Message,
    keys: FieldMap,
    version: Version,
    trust: tuple[str | None, float],
    propositions: list[Proposition] | None,
) -> str:
    """`trust` is the source and the reliability."""
    is_stated = version.time_source == TimeSource.MESSAGE and not keys.time_is_guessed
    time = version.time if is_stated else None
    # This is the JSON of the fields that hold no evidence.
    entries = []
    for key, prefix in keys.hashed:
        value = "false" if key == debezium.MARK else data[key]
        if value is not None and value == value:
            entries.append(prefix + _json(value))
    rest = f"{{{', '.join(entries)}}}" if entries else ""
    content = f"{time} {trust} {propositions} {rest}"
    return "#" + blake2b(content.encode(), digest_size=10).hexdigest()


def _json(value: Any) -> str:
    """As `json.dumps` with sorted keys. That is slow to start, and most values do not need it."""
    if type(value) is int or (type(value) is float and isfinite(value)):
        return repr(value)
    if type(value) is str:
        return encode_basestring_ascii(value)
    if type(value) is dict and len(value) <= _FEW_KEYS:
        entries = [f"{encode_basestring_ascii(key)}: {_json(value[key])}" for key in sorted(value)]
        return f"{{{', '.join(entries)}}}"
    return _sorted_json(value)
