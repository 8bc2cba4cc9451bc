"""Prepare a feed's messages for the input topics. That needs no catalogue."""

import json
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from forceagg.contract.errors import InputError
from forceagg.contract.fields import as_name
from forceagg.formats.envelopes import Message, unwrap
from forceagg.formats.field_map import field_mapper, squash
from forceagg.formats.sapient import object_of


class AddressedMessage(NamedTuple):
    is_assignment: bool
    key: bytes
    """Its object; or else its cluster."""
    value: bytes


class Addresser:
    def __init__(self, renames: Iterable[tuple[str, str]] = ()) -> None:
        self._ours = {squash(theirs): ours for ours, theirs in renames}
        self._map_fields = field_mapper()

    def letters(
        self, data: bytes | Message | InputError
    ) -> Iterator[AddressedMessage | InputError]:
        """One for each message. A lone message that needs no renaming goes as it came."""
        messages = unwrap(data) if isinstance(data, bytes) else [data]
        for message in messages:
            if isinstance(message, InputError):
                yield message
                continue
            message = self._renamed(message) if self._ours else message
            intact = isinstance(data, bytes) and len(messages) == 1 and not self._ours
            value = data if isinstance(data, bytes) and intact else json.dumps(message).encode()
            keys = self._map_fields(tuple(message))
            subject = message.get(keys.object_id, message.get(keys.cluster_id))
            name = object_of(message) if keys.is_sapient else as_name(subject)
            yield AddressedMessage(
                keys.is_assignment, (name or "")[:256].encode(errors="replace"), value
            )

    def _renamed(self, message: Message) -> Message:
        theirs = {self._ours[squash(key)]: key for key in message if squash(key) in self._ours}
        renamed = {key: value for key, value in message.items() if squash(key) not in self._ours}
        for ours, key in theirs.items():
            renamed[{"label": "types", "confidence": "mass"}.get(ours, ours)] = message[key]
        for key, value in renamed.items():
            if squash(key) == "propositions" and isinstance(value, list):
                renamed[key] = [self._renamed(one) if type(one) is dict else one for one in value]
            elif squash(key) == "position" and isinstance(value, dict):
                renamed[key] = self._renamed(value)
        return renamed
