"""Producers: an idempotent one for `send`, and a transactional one for the service."""

import asyncio
from collections.abc import Awaitable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import aiokafka
from aiokafka.errors import KafkaError

from forceagg.contract.records import Headers, OutRecord, TopicPartition, size_of
from forceagg.kafka.client.errors import ClientError, deadline

COMMIT_TIMEOUT = 45
"""Long enough for the brokers to replace a failed broker, because giving up costs a restore."""
_ABORT_TIMEOUT = 2
_LARGEST_BATCH = 540_000
_RECORD_OVERHEAD = 100

RecordFields = tuple[bytes | None, bytes | None, Headers]
"""An `OutRecord`, or a plain tuple of its fields, which is quicker to make."""
Outbox = Mapping[TopicPartition, Sequence[RecordFields]]


class GroupOffsets(NamedTuple):
    group: str
    offsets: Mapping[TopicPartition, tuple[int, str]]
    """Each with its metadata."""


class Producer:
    def __init__(self, client: Any, max_request_bytes: int | None = None) -> None:
        self._client = client
        self._max_request_bytes = max_request_bytes
        self._queued_bytes = 0

    async def send(
        self, topic: str, record: OutRecord, partition: int | None, timestamp: int
    ) -> Awaitable[object]:
        """Queue the record, and return its acknowledgement. With no partition, the key decides."""
        if self._max_request_bytes is not None:
            size = size_of(*record) + _RECORD_OVERHEAD
            if self._queued_bytes + size > self._max_request_bytes - _LARGEST_BATCH // 8:
                await self._client.flush()
                self._queued_bytes = 0
            self._queued_bytes += size
        acknowledgement: Awaitable[object] = await self._client.send(
            topic, record.value, record.key, partition, timestamp, list(record.headers)
        )
        return acknowledgement


class TransactionalProducer:
    """Opening one fences every earlier producer with its id, and ends that one's transaction."""

    def __init__(self, client: Any, max_request_bytes: int | None = None) -> None:
        self._client = client
        # One request holds every batch that is waiting for its broker.
        self._room = asyncio.Semaphore(max(1, (max_request_bytes or 2**40) // _LARGEST_BATCH))
        self.known_ends: dict[TopicPartition, int] = {}
        """Offsets that some logs are known to have reached. A write below one fails the commit."""

    async def commit(self, outbox: Outbox, group: GroupOffsets | None = None) -> None:
        """Write all the records and offsets in one transaction.

        After any of `KAFKA_ERRORS` it may or may not have committed. Discard the producer.
        """
        client = self._client
        try:
            async with deadline(COMMIT_TIMEOUT):
                await client.begin_transaction()
                # All partitions are sent to at once, so that one request adds them all.
                sends = [self._send(target, records) for target, records in outbox.items()]
                if group and group.offsets:
                    offsets = {aiokafka.TopicPartition(*at): to for at, to in group.offsets.items()}
                    sends.append(client.send_offsets_to_transaction(offsets, group.group))
                # aiokafka would commit even after a failed send, so each is checked first.
                for outcome in await asyncio.gather(*sends, return_exceptions=True):
                    if isinstance(outcome, BaseException):
                        raise outcome
                await client.commit_transaction()
        except Exception:
            # Readers wait on an open transaction. If this fails too, the next fencing aborts it.
            with suppress(Exception):
                async with deadline(_ABORT_TIMEOUT):
                    await client.abort_transaction()
            raise

    async def _send(self, target: TopicPartition, records: Iterable[RecordFields]) -> None:
        topic, number = target
        try:
            for batch in self._batches(records):
                async with self._room:
                    sent = await (await self._client.send_batch(batch, topic, partition=number))
                if target in self.known_ends and sent.offset >= 0:
                    if sent.offset < self.known_ends[target]:
                        raise ClientError("the log has shrunk, so it was recreated or truncated")
                    self.known_ends[target] = sent.offset
        except KafkaError as error:
            error.add_note(f"sending to {topic} partition {number}")
            raise

    def _batches(self, records: Iterable[RecordFields]) -> Iterator[Any]:
        batch = self._client.create_batch()
        for key, value, headers in records:
            # An empty batch takes a record of any size.
            while batch.append(key=key, value=value, timestamp=None, headers=list(headers)) is None:
                yield batch
                batch = self._client.create_batch()
        yield batch
