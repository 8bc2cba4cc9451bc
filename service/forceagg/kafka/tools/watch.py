"""Follow a topic of results, for `watch`, `view` and `cot`."""

import asyncio
import time
from collections.abc import Callable

from forceagg.contract.records import Offsets
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.consumer import Consumer
from forceagg.kafka.client.errors import KAFKA_ERRORS, ClientError, deadline

_METADATA_SECONDS = 2.0

OnResult = Callable[[str, bytes | None], None]


async def follow_results(
    connection: Connection,
    topic: str,
    on_result: OnResult,
    on_problem: Callable[[str | None], None] = lambda _: None,
    from_start: bool = True,
    on_recreated: Callable[[], None] = lambda: None,
) -> None:
    """Pass on each committed record once, until cancelled. A problem of None means all is well.

    After `on_recreated` the topic is a new one, which will hold every live unit again.
    """
    positions: Offsets = {}
    topic_id = None
    while True:
        try:
            async with connection.admin() as admin, connection.consumer() as consumer:
                assigned = 0
                while True:
                    async with deadline(8):
                        found = (await admin.describe([topic])).topics.get(topic)
                    if found is None:
                        from_start = True
                        raise ClientError(f"{topic} does not exist yet")
                    earlier_id, topic_id = topic_id, found.id
                    if earlier_id not in (None, topic_id):
                        positions.clear()
                        on_recreated()
                        break
                    if found.partitions != assigned:
                        await _assign(consumer, topic, found.partitions, positions, from_start)
                        assigned = found.partitions
                        from_start = True
                    on_problem(None)
                    await _pass_on(consumer, positions, on_result)
        except BrokenPipeError:
            raise
        except KAFKA_ERRORS as error:
            on_problem(connection.describe(error))
            await asyncio.sleep(1)


async def _pass_on(consumer: Consumer, positions: Offsets, on_result: OnResult) -> None:
    until = time.monotonic() + _METADATA_SECONDS
    while time.monotonic() < until:
        for source, records in (await consumer.poll(0.5, max_records=500)).items():
            for record in records:
                on_result((record.key or b"").decode(errors="replace"), record.value)
            positions[source] = int(records[-1].offset) + 1
        await asyncio.sleep(0)


async def _assign(
    consumer: Consumer, topic: str, count: int, positions: Offsets, from_start: bool
) -> None:
    sources = [(topic, number) for number in range(count)]
    consumer.assign(sources)
    if not from_start:
        positions |= await consumer.end_offsets(sources)
    for source in positions.keys() & sources:
        consumer.seek(source, positions[source])
