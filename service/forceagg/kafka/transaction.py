"""Commit one step: results, state, forwards, dead letters and offsets, or none of them."""

import asyncio
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from forceagg.kafka.clients import deadline
from forceagg.kafka.dead_letters import Outgoing
from forceagg.kafka.state import Offsets

_ABORT_PATIENCE = 2


async def commit(
    producer: Any, outbox: Mapping[tuple[str, int], list[Outgoing]], group: str, offsets: Offsets
) -> None:
    """`offsets`, if any, are shown to the consumer group.

    After any error the transaction may or may not have committed, and the producer is spent.
    """
    try:
        async with deadline():
            # 1. Begin.
            await producer.begin_transaction()
            # 2. Send to all partitions at once, so that one request enrols them all.
            work = [_send(producer, *target, records) for target, records in outbox.items()]
            if offsets:
                positions = {TopicPartition(*own): offset for own, offset in offsets.items()}
                work.append(producer.send_offsets_to_transaction(positions, group))
            # 3. See every send succeed. The commit itself would overlook one that failed.
            for outcome in await asyncio.gather(*work, return_exceptions=True):
                if isinstance(outcome, BaseException):
                    raise outcome
            # 4. Commit.
            await producer.commit_transaction()
    except Exception:
        # Readers wait on an open transaction. If this fails too, the next fencing aborts it.
        with suppress(Exception):
            async with deadline(_ABORT_PATIENCE):
                await producer.abort_transaction()
        raise


async def _send(producer: Any, topic: str, number: int, records: Iterable[Outgoing]) -> None:
    try:
        for batch in _batches(producer, records):
            await (await producer.send_batch(batch, topic, partition=number))
    except KafkaError as error:
        error.add_note(f"sending to {topic} partition {number}")
        raise


def _batches(producer: Any, records: Iterable[Outgoing]) -> Iterator[Any]:
    batch = producer.create_batch()
    for key, value, headers in records:
        # An empty batch takes a record of any size.
        while batch.append(key=key, value=value, timestamp=None, headers=list(headers)) is None:
            yield batch
            batch = producer.create_batch()
    yield batch
