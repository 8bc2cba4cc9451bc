"""Fetch the input of the held partitions, no faster than it is processed."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Awaitable, Collection
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from forceagg.kafka.client import patches as repairs
from forceagg.kafka.client.connection import deadline
from forceagg.kafka.context import MetadataCache
from forceagg.kafka.state.changelog import Offsets

log = logging.getLogger(__name__)

_MAX_RECORDS = 3000
_MAX_BYTES = 4 << 20
_CHUNK = 500
_BEHIND = 200
"""Records. With more than these waiting, there is a backlog."""
_LINGER = 0.005
"""Seconds. What was fetched during the last commit is stale, so one more fetch is awaited."""
_BACKLOG_LINGER = 0.1
_CATCH_UP_SECONDS = 0.5


class Batch(NamedTuple):
    records: list[Any]
    full: bool
    """True if more is waiting."""

    size: int = 0
    """Of the values, in bytes."""


class InputConsumer:
    """`offsets` moves with each batch, and is to be committed with that batch's work."""

    def __init__(self, consumer: Any, internal: str, lookout: MetadataCache) -> None:
        repairs.fetch_all_together(consumer)
        self._consumer, self._internal, self._lookout = consumer, internal, lookout
        self._turn = 0
        self._must_seek = False
        self._doubted: set[Any] = set()
        self.sources: list[Any] = []
        self.offsets: Offsets = {}
        self.lost: Counter[str] = Counter()

    def restart(self, sources: Collection[tuple[str, int]]) -> None:
        """Their topic was made anew. `follow` must come next."""
        self.offsets.update(dict.fromkeys(sources, 0))
        self._doubted.difference_update(sources)
        self._must_seek = True

    async def follow(self, sources: Collection[tuple[str, int]]) -> None:
        """Read these partitions from now on."""
        if self._must_seek or set(sources) != set(self.sources):
            self.sources, self._must_seek = [TopicPartition(*source) for source in sources], False
            self._consumer.assign(self.sources)
            if self.sources:
                await self._seek_all()

    async def _seek_all(self) -> None:
        async with deadline():
            firsts = await self._consumer.beginning_offsets(self.sources)
        for source in self.sources:
            first = firsts[source]
            offset = self.offsets.get(source, first)
            if offset < first:
                self.lost[source.topic] += first - offset
                log.error(
                    "INPUT LOST: offsets %d to %d of %s partition %d were deleted before they "
                    "were read. Send them again, and raise the topic's retention.",
                    *(offset, first - 1, *source),
                )
            self.offsets[source] = max(offset, first)
            self._consumer.seek(source, self.offsets[source])

    async def take(self, wait: float) -> Batch:
        """What has arrived, after waiting up to `wait` seconds for the first record."""
        if not self.sources:
            await asyncio.sleep(wait)
            return Batch([], False)
        return await self._taken(self._fetch(wait))

    async def take_up_to(self, ends: Offsets) -> Batch:
        """From these partitions alone. It is `full` if their ends were not reached in a moment."""
        return await self._taken(self._fetch_up_to(ends))

    async def _taken(self, fetching: Awaitable[Batch]) -> Batch:
        try:
            batch = await fetching
        except OffsetOutOfRangeError as error:
            await self._out_of_range(error)
        except UnicodeDecodeError:
            repairs.read_leniently()
        else:
            for source in self.sources:
                self.offsets[source] = await self._consumer.position(source)
            return batch
        # The failed fetch has moved the positions of other partitions too.
        await self._seek_all()
        return Batch([], True)

    async def _fetch_up_to(self, ends: Offsets) -> Batch:
        records, consumer, started = list[Any](), self._consumer, time.monotonic()
        while behind := [
            source for source in ends if await consumer.position(source) < ends[source]
        ]:
            if time.monotonic() - started > _CATCH_UP_SECONDS:
                return Batch(records, True)
            # The other partitions' records are taken too, or the broker would not be asked again.
            for chunk in (await consumer.getmany(timeout_ms=20)).values():
                records += chunk
        records.sort(key=lambda record: record.topic != self._internal)
        return Batch(records, bool(behind))

    async def _out_of_range(self, error: Any) -> None:
        (source,) = error.args[0]
        async with deadline():
            first = (await self._consumer.beginning_offsets([source]))[source]
        if self.offsets[source] >= first and source not in self._doubted:
            # If it was made anew, its id will say so, and it must not be read twice.
            self._doubted.add(source)
            async with deadline():
                await self._lookout.next_look()
        elif self.offsets[source] >= first:
            self._doubted.remove(source)
            log.error(
                "%s partition %d ends before offset %d, so it was cut or made anew. "
                "Reading it from its start.",
                *(*source, self.offsets[source]),
            )
            self.offsets[source] = first
        elif source.topic == self._internal:
            raise error  # Only a newer owner deletes these, so this one's memory is stale.

    async def _fetch(self, wait: float) -> Batch:
        records: list[Any] = []
        size, fresh, started = 0, False, time.monotonic()
        while len(records) < _MAX_RECORDS and size < _MAX_BYTES:
            # Partitions take turns, or a backlog in one would hold up the others.
            self._turn += 1
            first = self.sources[self._turn % len(self.sources)]
            fetched = await self._consumer.getmany(first, max_records=_CHUNK)
            fetched = fetched or await self._consumer.getmany(max_records=_CHUNK)
            if not fetched:
                if behind := await self._behind():
                    wait = started + _BACKLOG_LINGER - time.monotonic()
                elif records:
                    wait = 0 if fresh else _LINGER
                timeout, fresh = max(0.0, wait) * 1000, True
                fetched = await self._consumer.getmany(timeout_ms=timeout, max_records=_CHUNK)
                if not fetched:
                    return Batch(records, behind, size)
            for chunk in fetched.values():
                records += chunk
                size += sum([len(record.value or b"") for record in chunk])
        return Batch(records, True, size)

    async def _behind(self) -> bool:
        ends, position = self._consumer.last_stable_offset, self._consumer.position
        return any(
            [(ends(source) or 0) - await position(source) > _BEHIND for source in self.sources]
        )

    def is_behind(self, topic: str) -> bool:
        lags = self.lag(0, 1)
        return (
            sum([lags[source] for source in self.sources if source.topic == topic]) > _MAX_RECORDS
        )

    def lag(self, number: int, partitions: int) -> Offsets:
        """To the high watermark, so that input behind an open transaction shows."""
        return {
            source: max(0, (self._consumer.highwater(source) or 0) - self.offsets[source])
            for source in self.sources
            if source.partition % partitions == number
        }

    def caught_up(self) -> bool:
        ends = self._consumer.last_stable_offset
        return all(ends(source) == self.offsets[source] for source in self.sources)
