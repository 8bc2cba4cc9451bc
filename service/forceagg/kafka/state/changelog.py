"""Read a stored log, and the three records that this package adds to a partition's state."""

import asyncio
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import orjson
from aiokafka import TopicPartition

from forceagg.contract.errors import SetupError
from forceagg.fusion.serde import changelog as codec
from forceagg.kafka.client.connection import TIMEOUT, deadline
from forceagg.kafka.runtime.dead_letters import OutRecord
from forceagg.kafka.topics.admin import START_AFRESH

LAYOUT_KEY = codec.key("layout")
"""The first record of each partition: how many partitions the ids were spread over."""
OFFSETS_KEY = codec.key("offsets")
"""How far each input has been read. Unlike a group's offsets, the broker never forgets it."""
WRITER_KEY = codec.key("writer")
"""The transactional id that may write to the partition, and that a new owner must fence."""
_ORIGINS = "origins"
_STALL_SECONDS = 3

Offsets = dict[tuple[str, int], int]


@dataclass
class Origins:
    """The topics that a partition's offsets and records belong to."""

    ids: dict[str, str] = field(default_factory=dict)
    renewed: bool = False
    """True once an input has been made anew, after which the inputs no longer hold all."""

    def pack(self) -> bytes:
        return codec.pack(self.ids, self.renewed)

    @classmethod
    def unpack(cls, value: bytes | str | None) -> "Origins":
        try:
            ids, renewed = orjson.loads(value or b"[{}, false]")
            return cls(dict(ids), bool(renewed))
        except (TypeError, ValueError) as error:
            raise codec.StateFormatError(OFFSETS_KEY) from error


def offsets_record(offsets: Offsets, origins: Origins) -> OutRecord:
    """The origins go in a header, which a reader of format 1 passes over."""
    value = orjson.dumps([(*source, offset) for source, offset in sorted(offsets.items())])
    return OFFSETS_KEY, value, [(_ORIGINS, origins.pack())]


def unpack_offsets(record: Any) -> tuple[Offsets, Origins]:
    if record is None:
        return {}, Origins()
    try:
        offsets = {(topic, number): int(at) for topic, number, at in orjson.loads(record.value)}
    except (TypeError, ValueError) as error:
        raise codec.StateFormatError(OFFSETS_KEY) from error
    return offsets, Origins.unpack(dict(record.headers).get(_ORIGINS))


def unreadable(topic: str, error: codec.StateFormatError) -> SetupError:
    return SetupError(f"in {topic}, {error}. Run the release that wrote it, or {START_AFRESH}")


def check_layout(topic: str, value: bytes, partitions: int) -> None:
    if value != codec.pack(partitions):
        stored = value.decode(errors="replace").strip("[]")[:20]
        raise SetupError(
            f"the state in {topic} was written for {stored} partitions, but the topic now has "
            f"{partitions}. Kafka cannot take partitions away again, so {START_AFRESH}"
        )


async def ends_of(consumer: Any, sources: Iterable[tuple[str, int]]) -> Offsets:
    """High watermarks from a `read_uncommitted` consumer; from any other, last stable offsets."""
    async with deadline():
        return dict(await consumer.end_offsets([TopicPartition(*source) for source in sources]))


class LogReader:
    """Reads one partition with a `read_committed` consumer of its own.

    The end to read to is the high watermark. The last record lies before it if the log ends in a
    marker, and the last stable offset does if a transaction is open.
    """

    def __init__(self, consumer: Any, topic: str, number: int) -> None:
        self._consumer, self.source = consumer, TopicPartition(topic, number)
        self._moved_at = time.monotonic()
        self.position = 0
        consumer.assign([self.source])

    async def read(self) -> list[Any]:
        """The next records, if any come in a moment. Raises `TimeoutError` after long without."""
        fetched = await self._consumer.getmany(timeout_ms=20, max_records=5000)
        async with deadline():
            position = await self._consumer.position(self.source)
        if position != self.position:
            self.position, self._moved_at = position, time.monotonic()
        elif time.monotonic() - self._moved_at > TIMEOUT:
            error = TimeoutError()
            error.add_note(self.obstacle or f"reading {self.source.topic}")
            raise error
        await asyncio.sleep(0)
        records: list[Any] = fetched.get(self.source, [])
        return records

    @property
    def at_stable_end(self) -> bool:
        stable = self._consumer.last_stable_offset(self.source)
        return stable is not None and stable <= self.position

    @property
    def obstacle(self) -> str | None:
        if self.at_stable_end and time.monotonic() - self._moved_at > _STALL_SECONDS:
            return f"a transaction is open at offset {self.position} of {self.source.topic}"
        return None

    async def read_to(self, end: int, take: Callable[[Any], object]) -> None:
        while self.position < end:
            for record in await self.read():
                take(record)
