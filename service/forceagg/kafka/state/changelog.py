"""Read a partition of the state topic, or of any other log, up to a known end."""

import asyncio
import time
from collections.abc import AsyncIterator

from forceagg.contract.errors import SetupError
from forceagg.contract.records import InRecord, TopicPartition
from forceagg.fusion.serde.changelog import unpack_layout
from forceagg.fusion.serde.keys import StateFormatError
from forceagg.kafka.client.consumer import Consumer
from forceagg.kafka.client.errors import TIMEOUT, deadline, patience
from forceagg.kafka.client.throttle import throttle
from forceagg.kafka.topics.admin import START_AFRESH

FETCH_WAIT = 0.05
"""Seconds. A reader stops at the end of the log, so it must not wait long for more."""
_STALL_SECONDS = 3


def _unthrottled_time() -> float:
    """A clock that does not count time under a quota, in which one reader may starve another."""
    return time.monotonic() - throttle.seconds


def unreadable(topic: str, error: StateFormatError) -> SetupError:
    return SetupError(f"in {topic}, {error}. Run the release that wrote it, or {START_AFRESH}")


def check_layout(topic: str, value: bytes, partitions: int) -> None:
    if (stored := unpack_layout(value)) != partitions:
        raise SetupError(
            f"the state in {topic} was written for {str(stored)[:20]} partitions, but the topic "
            f"now has {partitions}. Kafka cannot take partitions away again, so {START_AFRESH}"
        )


class LogReader:
    """Reads one partition from `start`, with a `read_committed` consumer that it takes over.

    The end to read to is the high watermark. The last record's offset is lower if the log ends in
    a transaction marker, and the last stable offset is lower while a transaction is open.
    """

    def __init__(self, consumer: Consumer, source: TopicPartition, start: int = 0) -> None:
        self._consumer = consumer
        self._moved_at = _unthrottled_time()
        self.source = source
        self.position = start
        consumer.assign([source])
        if start:
            consumer.seek(source, start)

    async def read(self) -> list[InRecord]:
        """The next records, which may be none. Raises `TimeoutError` if it is stuck for long."""
        fetched = await self._consumer.poll(0.02, max_records=5000)
        async with deadline():
            position = await self._consumer.position(self.source)
        if position != self.position:
            self.position = position
            self._moved_at = _unthrottled_time()
        elif _unthrottled_time() - self._moved_at > patience.scaled(TIMEOUT):
            error = TimeoutError()
            error.add_note(self.obstacle or f"reading {self.source[0]}")
            raise error
        await asyncio.sleep(0)
        return fetched.get(self.source, [])

    async def read_to(self, end: int) -> AsyncIterator[InRecord]:
        while self.position < end:
            for record in await self.read():
                yield record

    @property
    def at_stable_end(self) -> bool:
        stable = self._consumer.last_stable_offset(self.source)
        return stable is not None and stable <= self.position

    @property
    def obstacle(self) -> str | None:
        """Why the reader has stopped short of the end, if that is known."""
        if self.at_stable_end and _unthrottled_time() - self._moved_at > _STALL_SECONDS:
            return f"a transaction is open at offset {self.position} of {self.source[0]}"
        return None
