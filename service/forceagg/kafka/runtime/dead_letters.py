"""Tell the operator of bad input: with a dead letter for each refusal, and in the log."""

import logging
import time
from collections.abc import Collection

from forceagg.contract.errors import InputError
from forceagg.contract.records import InRecord, OutRecord, size_of
from forceagg.contract.text import printable
from forceagg.contract.unexpected import UnexpectedError
from forceagg.formats.envelopes.resending import with_value
from forceagg.fusion.changes import Changes

log = logging.getLogger(__name__)

_BATCH_OVERHEAD = 200
_MAX_BYTES = 1_000_000
_SAMPLE_BYTES = 64 << 10
_REFUSAL_LOG_SECONDS = 1.0
_WARNING_LOG_SECONDS = 60.0


def dead_letter(message: InRecord, error: InputError, max_bytes: int) -> OutRecord:
    """The whole message if it fits in `max_bytes`; or else the start of its key and value."""
    message = with_value(message)
    added = [
        ("forceagg.error", printable(str(error))[:500].encode()),
        ("forceagg.topic", message.topic.encode()),
        ("forceagg.partition", b"%d" % message.partition),
        ("forceagg.offset", b"%d" % int(message.offset)),
    ]
    key, value = message.key, message.value
    size = size_of(key, value, message.headers)
    # Compression can add a little to data that does not compress.
    room = min(max_bytes, _MAX_BYTES) * 99 // 100 - _BATCH_OVERHEAD - size_of(None, None, added)
    if size <= room:
        return OutRecord(key, value, [*message.headers, *added])
    each = max(0, min(room // 2, _SAMPLE_BYTES))
    added.append(("forceagg.truncated", b"%d" % size))
    return OutRecord(key and key[:each], value and value[:each], added)


def _place(record: InRecord) -> str:
    return f"{record.topic} partition {record.partition} offset {int(record.offset)}"


class InputLog:
    """Logs a sample of the refusals and warnings, so that a bad feed cannot flood the log."""

    def __init__(self, dead_letters_topic: str) -> None:
        self._topic = dead_letters_topic
        self._logged_at: dict[str, float] = {}

    def write(self, committed: Collection[Changes]) -> None:
        refusals = [refusal for changes in committed for refusal in changes.refusals]
        if refusals and self._is_due("refusal", _REFUSAL_LOG_SECONDS):
            record, error = refusals[0]
            place = _place(record)
            log.warning("%d to %s; first, %s: %s", len(refusals), self._topic, place, error)
        for record, error in refusals:
            if isinstance(error, UnexpectedError) and self._is_due("trace", _REFUSAL_LOG_SECONDS):
                log.error("%s: %s", _place(record), error, exc_info=error.original)
        for changes in committed:
            for kind, text in changes.warnings:
                if self._is_due(kind, _WARNING_LOG_SECONDS):
                    log.warning("%s", text)

    def _is_due(self, kind: str, interval: float) -> bool:
        now = time.monotonic()
        if kind in self._logged_at and now - self._logged_at[kind] < interval:
            return False
        self._logged_at[kind] = now
        return True
