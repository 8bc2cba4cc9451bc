"""Read a partition's stored state, and the two records that this package adds to it."""

import asyncio
from collections.abc import Callable
from typing import Any

import orjson
from aiokafka import TopicPartition

from forceagg.contract.errors import SetupError
from forceagg.fusion.stored import codec
from forceagg.kafka.clients import Connection, deadline
from forceagg.kafka.topics import START_AFRESH

LAYOUT_KEY = codec.key("layout")
"""The first record of each partition: how many partitions the ids were spread over."""
OFFSETS_KEY = codec.key("offsets")
"""How far each input has been read. Unlike a group's offsets, the broker never forgets it."""

Offsets = dict[tuple[str, int], int]


def pack_offsets(offsets: Offsets) -> bytes:
    return orjson.dumps([(*source, offset) for source, offset in sorted(offsets.items())])


def unpack_offsets(value: bytes) -> Offsets:
    try:
        return {(topic, number): int(offset) for topic, number, offset in orjson.loads(value)}
    except (TypeError, ValueError) as error:
        raise codec.StateFormatError(OFFSETS_KEY) from error


def unreadable(topic: str, error: codec.StateFormatError) -> SetupError:
    return SetupError(f"in {topic}, {error}. Run the release that wrote it, or {START_AFRESH}")


def check_layout(topic: str, value: bytes, partitions: int) -> None:
    if value != codec.pack(partitions):
        stored = value.decode(errors="replace").strip("[]")[:20]
        raise SetupError(
            f"the state in {topic} was written for {stored} partitions, but the topic now has "
            f"{partitions}. Kafka cannot take partitions away again, so {START_AFRESH}"
        )


async def check_first_record(connection: Connection, topic: str, partitions: int) -> None:
    """Refuse foreign state before joining the group, so that running instances go undisturbed."""
    source = TopicPartition(topic, 0)
    async with connection.consumer(isolation_level="read_uncommitted") as consumer:
        consumer.assign([source])
        async with deadline():
            end = (await consumer.end_offsets([source]))[source]
            records: list[Any] = []
            while not records and await consumer.position(source) < end:
                records = (await consumer.getmany(timeout_ms=100, max_records=1)).get(source, [])
    for record in records:
        try:
            codec.parse_key(record.key)
        except codec.StateFormatError as error:
            raise unreadable(topic, error) from None
        if record.key == LAYOUT_KEY and record.value is not None:
            check_layout(topic, record.value, partitions)


async def read_state(
    connection: Connection, topic: str, number: int, progress: Callable[[int, int], None]
) -> dict[bytes, bytes]:
    """The live records. Call it after fencing. `progress` takes (records read, offsets left).

    The end is the high watermark. The last record lies before it if the log ends in a marker,
    and the last stable offset does if a stranger's transaction is open.
    """
    source = TopicPartition(topic, number)
    async with connection.consumer(isolation_level="read_uncommitted") as consumer, deadline():
        end = (await consumer.end_offsets([source]))[source]
    live: dict[bytes, bytes] = {}
    if not end:
        return live
    async with connection.consumer(fetch_max_wait_ms=50) as consumer:
        consumer.assign([source])
        async with deadline():
            position = await consumer.position(source)
        while position < end:
            try:
                async with deadline():
                    before = position
                    while position == before:
                        fetched = await consumer.getmany(timeout_ms=50, max_records=10_000)
                        position = await consumer.position(source)
            except TimeoutError as error:
                if consumer.last_stable_offset(source) == position:
                    error.add_note(f"because a transaction is open at offset {position} of {topic}")
                raise
            records = fetched.get(source, ())
            for record in records:
                if record.value is None:
                    live.pop(record.key, None)
                else:
                    live[record.key] = record.value
            progress(len(records), max(0, end - position))
            await asyncio.sleep(0)
    return live
