"""Fetch the input of the running tasks, no faster than it is processed."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Collection
from typing import NamedTuple

from forceagg.contract.records import InRecord, Offsets, TopicPartition
from forceagg.kafka.client.consumer import Consumer, FetchError
from forceagg.kafka.client.errors import deadline
from forceagg.kafka.topics.metadata import MetadataCache

log = logging.getLogger(__name__)

_MAX_RECORDS = 3000
_MAX_BYTES = 4 << 20
_RECORDS_PER_POLL = 500
_BACKLOG_RECORDS = 200
"""A partition with more records than this still to fetch has a backlog."""
_LINGER = 0.005
"""Seconds. What was prefetched during the last commit is old, so one more fetch is awaited."""
_BACKLOG_LINGER = 0.1
_CATCH_UP_SECONDS = 0.5


class Batch(NamedTuple):
    records: list[InRecord]
    has_more: bool
    size: int = 0
    """The bytes in its values."""


class InputConsumer:
    """Owns the read position in each input partition. Its coroutines raise `KAFKA_ERRORS`.

    `offsets` moves with each batch, and must be committed together with that batch's work.
    """

    def __init__(self, consumer: Consumer, internal_topic: str, metadata: MetadataCache) -> None:
        consumer.fetch_all_together()
        self._consumer = consumer
        self._internal_topic = internal_topic
        self._metadata = metadata
        self._turn = 0
        self._must_seek = False
        self._out_of_range: set[TopicPartition] = set()
        self.sources: list[TopicPartition] = []
        self.offsets: Offsets = {}
        self.lost: Counter[str] = Counter()
        """By topic, the number of offsets that were deleted before they were read."""

    def rewind(self, sources: Collection[TopicPartition]) -> None:
        """For the partitions of a recreated topic. Call `assign` next."""
        self.offsets.update(dict.fromkeys(sources, 0))
        self._out_of_range.difference_update(sources)
        self._must_seek = True

    async def assign(self, sources: Collection[TopicPartition]) -> None:
        """Read these partitions from now on, each from its entry in `offsets`."""
        if self._must_seek or set(sources) != set(self.sources):
            self.sources = list(sources)
            self._must_seek = False
            self._consumer.assign(self.sources)
            if self.sources:
                await self._seek_all()

    async def poll(self, seconds: float) -> Batch:
        """What has arrived, after waiting up to `seconds` for the first record."""
        if not self.sources:
            await asyncio.sleep(max(0, seconds))
            return Batch([], False)
        return await self._advance(self._fetch(seconds))

    async def poll_up_to(self, ends: Offsets) -> Batch:
        """Read up to `ends`, internal records first. It `has_more` if that took too long."""
        return await self._advance(self._fetch_up_to(ends))

    def lag(self) -> Offsets:
        """Counted to the high watermark, so that input behind an open transaction shows."""
        return {
            source: max(0, (self._consumer.high_watermark(source) or 0) - self.offsets[source])
            for source in self.sources
        }

    def has_internal_backlog(self) -> bool:
        lags = [lag for (topic, _), lag in self.lag().items() if topic == self._internal_topic]
        return sum(lags) > _MAX_RECORDS

    def is_caught_up(self) -> bool:
        ends = self._consumer.last_stable_offset
        return all(ends(source) == self.offsets[source] for source in self.sources)

    async def _advance(self, fetching: Awaitable[Batch]) -> Batch:
        try:
            batch = await fetching
        except FetchError as error:
            if error.out_of_range:
                await self._recover(error.out_of_range, error)
            await self._seek_all()
            return Batch([], True)
        for source in self.sources:
            self.offsets[source] = await self._consumer.position(source)
        return batch

    async def _seek_all(self) -> None:
        firsts = await self._consumer.beginning_offsets(self.sources)
        for source in self.sources:
            first = firsts[source]
            offset = self.offsets.get(source, first)
            if offset < first:
                self.lost[source[0]] += first - offset
                log.error(
                    "INPUT LOST: offsets %d to %d of %s partition %d were deleted before they "
                    "were read. Send them again, and raise the topic's retention.",
                    *(offset, first - 1, *source),
                )
            self.offsets[source] = max(offset, first)
            self._consumer.seek(source, self.offsets[source])

    async def _recover(self, source: TopicPartition, error: FetchError) -> None:
        """Handle an offset out of range. One before the log's start is left to `_seek_all`."""
        first = (await self._consumer.beginning_offsets([source]))[source]
        if self.offsets[source] < first:
            if source[0] == self._internal_topic:
                raise error  # Only a newer owner purges these, so this session's state is stale.
        elif source not in self._out_of_range:
            # If the topic was recreated, its id will show that. Wait, or it would be read twice.
            self._out_of_range.add(source)
            async with deadline():
                await self._metadata.next_update()
        else:
            self._out_of_range.remove(source)
            log.error(
                "%s partition %d ends before offset %d, so it was cut or made anew. "
                "Reading it from its start.",
                *(*source, self.offsets[source]),
            )
            self.offsets[source] = first

    async def _fetch(self, seconds: float) -> Batch:
        records: list[InRecord] = []
        size, has_waited, started = 0, False, time.monotonic()
        while len(records) < _MAX_RECORDS and size < _MAX_BYTES:
            # Partitions take turns, or a backlog in one would hold up the others.
            self._turn += 1
            first = self.sources[self._turn % len(self.sources)]
            fetched = await self._consumer.poll(0, _RECORDS_PER_POLL, only=first)
            fetched = fetched or await self._consumer.poll(0, _RECORDS_PER_POLL)
            if not fetched:
                if has_backlog := await self._has_backlog():
                    seconds = started + _BACKLOG_LINGER - time.monotonic()
                elif records:
                    seconds = 0 if has_waited else _LINGER
                has_waited = True
                fetched = await self._consumer.poll(seconds, _RECORDS_PER_POLL)
                if not fetched:
                    return Batch(records, has_backlog, size)
            for chunk in fetched.values():
                records += chunk
                size += sum(len(record.value or b"") for record in chunk)
        return Batch(records, True, size)

    async def _fetch_up_to(self, ends: Offsets) -> Batch:
        records: list[InRecord] = []
        consumer, started = self._consumer, time.monotonic()
        while [source for source in ends if await consumer.position(source) < ends[source]]:
            if time.monotonic() - started > _CATCH_UP_SECONDS:
                return Batch(records, True)
            # The other partitions' records are taken too, or the broker would not be asked again.
            for chunk in (await consumer.poll(0.02)).values():
                records += chunk
        records.sort(key=lambda record: record.topic != self._internal_topic)
        return Batch(records, False)

    async def _has_backlog(self) -> bool:
        for source in self.sources:
            end = self._consumer.last_stable_offset(source) or 0
            if end - await self._consumer.position(source) > _BACKLOG_RECORDS:
                return True
        return False
