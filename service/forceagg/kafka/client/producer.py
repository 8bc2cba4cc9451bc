"""Commit one step: results, state, forwards, dead letters and offsets, or none of them."""

import asyncio
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from contextlib import AbstractAsyncContextManager, suppress
from typing import Any, NamedTuple

from aiokafka import TopicPartition
from aiokafka.errors import KafkaError

from forceagg.kafka.client.connection import ClientError, Connection, deadline
from forceagg.kafka.runtime.dead_letters import OutRecord

_COMMIT_TIMEOUT = 45
"""Long enough for the brokers to replace a silent one, because giving up costs a restore."""
_ABORT_TIMEOUT = 2
_BATCH_BYTES = 512 << 10

Target = tuple[str, int]


class Outbox(dict[Target, list[OutRecord]]):
    def __missing__(self, target: Target) -> list[OutRecord]:
        return self.setdefault(target, [])


class GroupOffsets(NamedTuple):
    """A copy for lag monitors. Each has a note, which is all that is left if the state is lost."""

    group: str
    offsets: Mapping[Target, tuple[int, str]]


def transactional(
    connection: Connection, name: str, max_bytes: int = 2 * _BATCH_BYTES
) -> AbstractAsyncContextManager[Any]:
    """A producer. Opening it fences every earlier holder of `name`, and settles what that left."""
    return connection.producer(
        transactional_id=name,
        transaction_timeout_ms=_COMMIT_TIMEOUT * 1000,
        # A transaction that follows close on another is told to try again.
        retry_backoff_ms=5,
        max_batch_size=min(_BATCH_BYTES, max_bytes // 2),
    )


async def commit(
    producer: Any,
    outbox: Mapping[Target, list[OutRecord]],
    shown: GroupOffsets | None = None,
    floors: MutableMapping[Target, int] | None = None,
) -> None:
    """After any error the transaction may or may not have committed, and the producer is spent.

    `floors` are offsets that some logs are known to have reached. They are checked, and raised.
    """
    try:
        async with deadline(_COMMIT_TIMEOUT):
            # 1. Begin.
            await producer.begin_transaction()
            # 2. Send to all partitions at once, so that one request enrols them all.
            work = [_send(producer, target, outbox[target], floors or {}) for target in outbox]
            if shown and shown.offsets:
                positions = {TopicPartition(*source): at for source, at in shown.offsets.items()}
                work.append(producer.send_offsets_to_transaction(positions, shown.group))
            # 3. See every send succeed. The commit itself would overlook one that failed.
            for outcome in await asyncio.gather(*work, return_exceptions=True):
                if isinstance(outcome, BaseException):
                    raise outcome
            # 4. Commit.
            await producer.commit_transaction()
    except Exception:
        # Readers wait on an open transaction. If this fails too, the next fencing aborts it.
        with suppress(Exception):
            async with deadline(_ABORT_TIMEOUT):
                await producer.abort_transaction()
        raise


async def _send(
    producer: Any, target: Target, records: Iterable[OutRecord], floors: MutableMapping[Target, int]
) -> None:
    topic, number = target
    try:
        for batch in _batches(producer, records):
            sent = await (await producer.send_batch(batch, topic, partition=number))
            if target in floors and sent.offset >= 0:
                if sent.offset < floors[target]:
                    raise ClientError("the log is shorter than it was, so it was made anew or cut")
                floors[target] = sent.offset
    except KafkaError as error:
        error.add_note(f"sending to {topic} partition {number}")
        raise


def _batches(producer: Any, records: Iterable[OutRecord]) -> Iterator[Any]:
    batch = producer.create_batch()
    for key, value, headers in records:
        # An empty batch takes a record of any size.
        while batch.append(key=key, value=value, timestamp=None, headers=list(headers)) is None:
            yield batch
            batch = producer.create_batch()
    yield batch
