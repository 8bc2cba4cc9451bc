"""The service's topics from outside: send input, follow results, and check the set-up."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import TopicPartition, errors

from forceagg.contract.errors import SetupError
from forceagg.contract.text import parse_message
from forceagg.formats.reader import is_assignment
from forceagg.kafka import state
from forceagg.kafka.clients import FAULTS, Connection, deadline
from forceagg.kafka.settings import GroupSettings, Topics
from forceagg.kafka.topics import (
    DEFAULT_PARTITIONS,
    Layout,
    create,
    inspect,
    partition_counts,
)

_WATCH_SECONDS = 2.0


@asynccontextmanager
async def _explained(connection: Connection) -> AsyncIterator[None]:
    try:
        yield
    except FAULTS as error:
        raise SetupError(connection.describe(error)) from None


async def check_setup(connection: Connection, topics: Topics, group: GroupSettings) -> Layout:
    """All that `run` checks at its start, with nothing created. Raises `SetupError`."""
    async with _explained(connection), connection.admin() as admin:
        layout = await inspect(admin, topics, group)
        if topics.state in layout.counts:
            await state.check_first_record(connection, topics.state, layout.partitions)
    return layout


async def send_messages(
    connection: Connection, topics: Topics, chunks: AsyncIterable[list[bytes]]
) -> AsyncIterator[int]:
    """Put each JSON object on its input topic, and yield how many more the broker has confirmed.

    Messages about one object keep their order. Raises `SetupError`.
    """
    async with _explained(connection):
        async with connection.admin() as admin:
            counts = await partition_counts(admin, topics[:2])
            roles = [own for own in Topics._fields[:2] if getattr(topics, own) not in counts]
            if roles:
                await create(admin, topics, roles, DEFAULT_PARTITIONS, None)
        async with connection.producer(max_batch_size=256 << 10) as producer:
            async for chunk in chunks:
                async with deadline():
                    sent = [await producer.send(**_addressed(topics, own)) for own in chunk]
                    await asyncio.gather(*sent)
                yield len(chunk)


def _addressed(topics: Topics, message: bytes) -> dict[str, Any]:
    data = parse_message(message)
    subject = data.get("object_id", data.get("cluster_id", ""))
    key = str(subject)[:256].encode(errors="replace")
    if is_assignment(data):
        # One partition, so that a whole membership keeps its place among single assignments.
        return {"topic": topics.assignments, "partition": 0, "key": key, "value": message}
    return {"topic": topics.reports, "key": key, "value": message}


async def follow_results(
    connection: Connection,
    topic: str,
    on_result: Callable[[str, bytes | None], None],
    on_problem: Callable[[str | None], None],
    from_start: bool = True,
) -> None:
    """Pass on each committed record once, until cancelled. A problem of None: all is well."""
    positions: dict[Any, int] = {}
    while True:
        try:
            async with connection.admin() as admin, connection.consumer() as consumer:
                while True:
                    async with deadline(5):
                        count = (await partition_counts(admin, [topic])).get(topic)
                    if count is None:
                        from_start = True
                        raise errors.UnknownTopicOrPartitionError(f"{topic} does not exist yet")
                    if count != len(consumer.assignment()):
                        await _assign(consumer, topic, count, positions, from_start)
                        from_start = True
                    on_problem(None)
                    until = asyncio.get_running_loop().time() + _WATCH_SECONDS
                    while asyncio.get_running_loop().time() < until:
                        fetched = await consumer.getmany(timeout_ms=500, max_records=500)
                        for source, records in fetched.items():
                            for record in records:
                                on_result(
                                    (record.key or b"").decode(errors="replace"), record.value
                                )
                            positions[source] = records[-1].offset + 1
                        await asyncio.sleep(0)
        except BrokenPipeError:
            raise
        except FAULTS as error:
            on_problem(connection.describe(error))
        await asyncio.sleep(1)


async def _assign(
    consumer: Any, topic: str, count: int, positions: dict[Any, int], from_start: bool
) -> None:
    sources = [TopicPartition(topic, number) for number in range(count)]
    consumer.assign(sources)
    if not from_start:
        async with deadline():
            positions |= await consumer.end_offsets(sources)
    for source in positions.keys() & sources:
        consumer.seek(source, positions[source])
