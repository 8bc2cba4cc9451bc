"""Deadlines that stand still while a broker's quota holds the client up.

A broker over its quota answers at once, names a throttle time, and reads nothing more from that
connection until the time has passed (KIP-219). aiokafka does not look at it.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

log = logging.getLogger(__name__)

_RECENT_SECONDS = 60.0


class Throttle:
    """The throttle times of one connection, or of the whole process."""

    def __init__(self) -> None:
        self.seconds = 0.0
        """How long it has been throttled in all, with overlaps counted once."""
        self._until = -_RECENT_SECONDS
        self._deadlines: set[asyncio.Timeout] = set()

    @property
    def is_recent(self) -> bool:
        return time.monotonic() < self._until + _RECENT_SECONDS

    def note(self, seconds: float) -> None:
        now = time.monotonic()
        added = now + seconds - max(now, self._until)
        if added <= 0:
            return
        self._until = now + seconds
        self.seconds += added
        for timeout in self._deadlines:
            if not timeout.expired():
                timeout.reschedule((timeout.when() or 0) + added)

    @asynccontextmanager
    async def deadline(self, seconds: float) -> AsyncIterator[None]:
        async with asyncio.timeout(seconds + max(0, self._until - time.monotonic())) as timeout:
            self._deadlines.add(timeout)
            try:
                yield
            finally:
                self._deadlines.remove(timeout)


class _ProcessThrottle(Throttle):
    _logged_at = -_RECENT_SECONDS

    def note(self, seconds: float) -> None:
        super().note(seconds)
        if time.monotonic() - self._logged_at > _RECENT_SECONDS:
            self._logged_at = time.monotonic()
            log.warning(
                "a broker throttles this client, now for %.1f s; nothing is lost. To go faster, "
                "raise the quota of its user, or of client id forceagg",
                seconds,
            )


throttle = _ProcessThrottle()
