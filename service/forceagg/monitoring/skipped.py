"""Log and count the records that a reader of our own topics cannot use, and let it go on."""

import logging
import time
from collections.abc import Callable

from prometheus_client import Counter

from forceagg.contract.unexpected import UnexpectedError, as_refusal

log = logging.getLogger(__name__)

OnRecord = Callable[[str, bytes | None], None]
"""Takes a record's key and value."""

_LOG_SECONDS = 1.0


class SkippedRecords:
    """`unreadable` counts all of them, and `unexpected` those that met a fault of forceagg's."""

    def __init__(self, unreadable: Counter, unexpected: Counter) -> None:
        self._unreadable = unreadable
        self._unexpected = unexpected
        self._quiet_until: dict[bool, float] = {}

    def guarding(self, on_record: OnRecord) -> OnRecord:
        def guarded(key: str, value: bytes | None) -> None:
            try:
                on_record(key, value)
            except Exception as error:
                self.note(key, error)

        return guarded

    def note(self, key: str, raised: Exception) -> None:
        error, now = as_refusal(raised), time.monotonic()
        is_unexpected = isinstance(error, UnexpectedError)
        self._unreadable.inc()
        self._unexpected.inc(is_unexpected)
        if now >= self._quiet_until.get(is_unexpected, 0):
            self._quiet_until[is_unexpected] = now + _LOG_SECONDS
            level, trace = (logging.ERROR, raised) if is_unexpected else (logging.WARNING, None)
            log.log(level, "skipped the record %.300r: %s", key, error, exc_info=trace)
