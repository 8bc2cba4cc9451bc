"""The id of a report that has none: a hash of all but its cluster and revision.

Stored state holds these ids, so the hashed text must not change.
"""

import json
from hashlib import blake2b
from json.encoder import encode_basestring_ascii
from math import isfinite

from forceagg.contract.events import Proposition, TimeSource, Version
from forceagg.formats.envelopes import Message
from forceagg.formats.field_map import DELETED, FieldMap

_sorted_json = json.JSONEncoder(sort_keys=True).encode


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
    # This is the JSON of the fields that hold no evidence. The encoder is slow to start, and
    # numbers do not need it.
    entries = []
    for key, prefix in keys.hashed:
        value = "false" if key == DELETED else data[key]
        if type(value) is int or (type(value) is float and isfinite(value)):
            entries.append(f"{prefix}{value!r}")
        elif type(value) is str:
            entries.append(prefix + encode_basestring_ascii(value))
        elif value is not None and value == value:
            entries.append(prefix + _sorted_json(value))
    rest = f"{{{', '.join(entries)}}}" if entries else ""
    content = f"{time} {trust} {propositions} {rest}"
    return "#" + blake2b(content.encode(), digest_size=10).hexdigest()
