"""Put messages on the input topics, so that the service sees them in the order of their feed."""

import asyncio
import time
from collections.abc import AsyncIterable, AsyncIterator, Awaitable

from forceagg.contract.errors import SetupError
from forceagg.contract.records import OutRecord
from forceagg.formats.addressing import AddressedMessage
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.errors import KAFKA_ERRORS, deadline
from forceagg.kafka.client.producer import Producer
from forceagg.kafka.settings import Topics
from forceagg.kafka.topics.admin import DEFAULT_PARTITIONS, create


class Timestamps:
    """Record timestamps that order the assignments which offsets cannot order.

    A row with a cluster goes to a topic of reports, and a bare assignment to its own topic. If
    two such messages concern the same object or cluster, the later gets a later millisecond.
    """

    def __init__(self) -> None:
        self._current = 0
        self._assigned: dict[str | None, tuple[str | None, bool]] = {}
        """The ids that were assigned in the current millisecond, each with where that was sent."""

    def next(self, message: AddressedMessage, now: int) -> int:
        target = message.topic, message.only_assigns
        if any(self._assigned.get(name, target) != target for name in message.assigned):
            now = max(now, self._current + 1)
        if now > self._current:
            self._current = now
            self._assigned = {}
        self._assigned |= dict.fromkeys(message.assigned, target)
        return self._current


async def send_messages(
    connection: Connection, topics: Topics, chunks: AsyncIterable[list[AddressedMessage]]
) -> AsyncIterator[int]:
    """Yields the size of each chunk once the broker has acknowledged it. Raises `SetupError`."""
    timestamps = Timestamps()
    try:
        async with connection.admin() as admin:
            found = (await admin.describe(topics.inputs)).topics
            if missing := [name for name in topics.inputs if name not in found]:
                await create(admin, topics, missing, DEFAULT_PARTITIONS, None)
        async with connection.producer() as producer:
            async for chunk in chunks:
                async with deadline(60):
                    sent = [await _send(producer, topics, one, timestamps) for one in chunk]
                    await asyncio.gather(*sent)
                yield len(chunk)
    except KAFKA_ERRORS as error:
        raise SetupError(connection.describe(error)) from None


async def _send(
    producer: Producer, topics: Topics, message: AddressedMessage, timestamps: Timestamps
) -> Awaitable[object]:
    now = time.time_ns() // 1_000_000
    timestamp = timestamps.next(message, now)
    if timestamp > now + 10:  # Let the clock catch up, or a later feed could count as earlier.
        await asyncio.sleep((timestamp - now) / 1000)
    record = OutRecord(message.key, message.value, message.headers)
    if message.topic is not None:
        return await producer.send(message.topic, record, None, timestamp)
    if message.only_assigns:
        # One partition, so that a whole membership keeps its place among single assignments.
        return await producer.send(topics.assignments, record, 0, timestamp)
    return await producer.send(topics.reports, record, None, timestamp)
