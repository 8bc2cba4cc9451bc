"""The service's topics from outside: send input, follow results, and check the set-up."""

import asyncio
from collections.abc import AsyncIterable, AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import TopicPartition, errors

from forceagg.contract.errors import SetupError
from forceagg.formats.addressing import AddressedMessage
from forceagg.kafka.client.admin import describe
from forceagg.kafka.client.connection import KAFKA_ERRORS, Connection, deadline
from forceagg.kafka.settings import GroupSettings, Topics
from forceagg.kafka.state.bootstrap import has_state
from forceagg.kafka.topics.admin import DEFAULT_PARTITIONS, TopicLayout, create, inspect

_WATCH_SECONDS = 2.0


@asynccontextmanager
async def _explained(connection: Connection) -> AsyncIterator[None]:
    try:
        yield
    except KAFKA_ERRORS as error:
        raise SetupError(connection.describe(error)) from None


async def check_setup(connection: Connection, topics: Topics, group: GroupSettings) -> TopicLayout:
    """All that `run` checks at its start, with nothing created. Raises `SetupError`."""
    async with _explained(connection), connection.admin() as admin:
        layout = await inspect(admin, topics, group)
        if topics.state in layout.counts:
            await has_state(connection, topics.state, layout)
    return layout


async def send_messages(
    connection: Connection, topics: Topics, chunks: AsyncIterable[list[AddressedMessage]]
) -> AsyncIterator[int]:
    """Put each message on its input topic, and yield how many more the broker has confirmed.

    Messages about one object keep their order. Raises `SetupError`.
    """
    async with _explained(connection):
        async with connection.admin() as admin:
            found = (await describe(admin, topics.inputs)).topics
            if missing := [name for name in topics.inputs if name not in found]:
                await create(admin, topics, missing, DEFAULT_PARTITIONS, None)
        async with connection.producer(max_batch_size=256 << 10) as producer:
            async for chunk in chunks:
                async with deadline(60):
                    sent = [await _send(producer, topics, letter) for letter in chunk]
                    await asyncio.gather(*sent)
                yield len(chunk)


async def _send(producer: Any, topics: Topics, letter: AddressedMessage) -> Any:
    if letter.is_assignment:
        # One partition, so that a whole membership keeps its place among single assignments.
        return await producer.send(topics.assignments, letter.value, letter.key, partition=0)
    return await producer.send(topics.reports, letter.value, letter.key)


async def follow_results(
    connection: Connection,
    topic: str,
    on_result: Callable[[str, bytes | None], None],
    on_problem: Callable[[str | None], None],
    from_start: bool = True,
    on_renewal: Callable[[], None] = lambda: None,
) -> None:
    """Pass on each committed record once, until cancelled. A problem of None: all is well.

    After `on_renewal` the topic is a new one, which will hold every live unit again.
    """
    positions: dict[Any, int] = {}
    topic_id = None
    while True:
        try:
            async with connection.admin() as admin, connection.consumer() as consumer:
                while True:
                    async with deadline(8):
                        found = (await describe(admin, [topic])).topics.get(topic)
                    if found is None:
                        from_start = True
                        raise errors.UnknownTopicOrPartitionError(f"{topic} does not exist yet")
                    earlier_id, topic_id = topic_id, found.id
                    if earlier_id not in (None, topic_id):
                        positions.clear()
                        on_renewal()
                        break
                    if found.partitions != len(consumer.assignment()):
                        await _assign(consumer, topic, found.partitions, positions, from_start)
                        from_start = True
                    on_problem(None)
                    await _pass_on(consumer, positions, on_result)
        except BrokenPipeError:
            raise
        except KAFKA_ERRORS as error:
            on_problem(connection.describe(error))
            await asyncio.sleep(1)


async def _pass_on(
    consumer: Any, positions: dict[Any, int], on_result: Callable[[str, bytes | None], None]
) -> None:
    until = asyncio.get_running_loop().time() + _WATCH_SECONDS
    while asyncio.get_running_loop().time() < until:
        for source, records in (await consumer.getmany(timeout_ms=500, max_records=500)).items():
            for record in records:
                on_result((record.key or b"").decode(errors="replace"), record.value)
            positions[source] = records[-1].offset + 1
        await asyncio.sleep(0)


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
