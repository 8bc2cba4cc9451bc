"""Fetch one task's input, no faster than it is processed."""

import logging
import time
from collections import Counter
from collections.abc import Collection
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import OffsetOutOfRangeError

from forceagg.kafka import repairs
from forceagg.kafka.clients import deadline
from forceagg.kafka.state import Offsets

log = logging.getLogger(__name__)

_MAX_RECORDS = 6000
_MAX_BYTES = 4 << 20
_CHUNK = 200
_LINGER = 0.02
"""Seconds. What was fetched during the last commit is stale, so one more fetch is awaited."""
_BACKLOG_LINGER = 0.1


class Batch(NamedTuple):
    records: list[Any]
    full: bool
    """True if more is waiting."""


class Intake:
    """`offsets` moves with each batch, and is to be committed with that batch's work."""

    def __init__(self, consumer: Any, offsets: Offsets, internal: str) -> None:
        repairs.fetch_all_together(consumer)
        self._consumer = consumer
        self._internal = internal
        self._sources: list[Any] = []
        self._turn = 0
        self.offsets = offsets
        self.lost: Counter[str] = Counter()

    async def follow(self, sources: Collection[tuple[str, int]]) -> None:
        """Read these partitions from now on."""
        if len(sources) != len(self._sources):
            self._sources = [TopicPartition(*source) for source in sources]
            self._consumer.assign(self._sources)
            await self._seek_all()

    async def _seek_all(self) -> None:
        async with deadline():
            firsts = await self._consumer.beginning_offsets(self._sources)
        for source in self._sources:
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
        try:
            batch = await self._fetch(wait)
        except OffsetOutOfRangeError as error:
            await self._out_of_range(error)
        except UnicodeDecodeError:
            repairs.read_leniently()
        else:
            for source in self._sources:
                self.offsets[source] = await self._consumer.position(source)
            return batch
        # The failed fetch has moved the positions of other partitions too.
        await self._seek_all()
        return Batch([], True)

    async def _out_of_range(self, error: Any) -> None:
        (source,) = error.args[0]
        async with deadline():
            first = (await self._consumer.beginning_offsets([source]))[source]
        if self.offsets[source] >= first:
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
            first = self._sources[self._turn % len(self._sources)]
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
                    return Batch(records, behind)
            for chunk in fetched.values():
                records += chunk
                size += sum([record.serialized_value_size for record in chunk])
        return Batch(records, True)

    async def _behind(self) -> bool:
        ends, position = self._consumer.last_stable_offset, self._consumer.position
        return any([(ends(own) or 0) - await position(own) > _CHUNK for own in self._sources])

    def lag(self) -> Offsets:
        ends = self._consumer.last_stable_offset
        return {own: max(0, (ends(own) or 0) - self.offsets[own]) for own in self._sources}

    def caught_up(self) -> bool:
        ends = self._consumer.last_stable_offset
        return all(ends(own) == self.offsets[own] for own in self._sources)
