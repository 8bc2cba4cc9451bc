"""Patches for aiokafka 0.14.0. They use its internals, as failover.py and requests.py do."""

import asyncio
import time
from collections.abc import Coroutine
from contextvars import ContextVar, copy_context
from functools import partial
from typing import Any

from aiokafka import client as client_module
from aiokafka.admin import client as admin_module
from aiokafka.conn import OAuthAuthenticator
from aiokafka.consumer import fetcher
from aiokafka.errors import SaslAuthenticationFailed
from aiokafka.producer import sender
from aiokafka.protocol.metadata import MetadataRequest
from aiokafka.record import memory_records
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.default_records import _DefaultRecordBatchPy
from aiokafka.record.util import decode_varint

from forceagg.contract.records import InRecord

_unchecked_oauth_step = OAuthAuthenticator.step
_LENIENT_SECONDS = 10
_lenient_until = 0.0
_scope: ContextVar[set[asyncio.Task[Any]]] = ContextVar("scope")


def apply() -> None:
    fetcher.PartitionRecords._contains_abort_marker = _contains_abort_marker
    fetcher.PartitionRecords._consumer_record = _plain_record
    fetcher.MemoryRecords = _fetched_records
    # Otherwise asking about a missing topic makes the broker create it, uncompacted.
    request = partial(MetadataRequest, allow_auto_topic_creation=False)
    client_module.MetadataRequest = admin_module.MetadataRequest = request
    # aiokafka's wait for the last transaction's markers, which take a few milliseconds.
    sender.BACKOFF_OVERRIDE = 0.003
    OAuthAuthenticator.step = _oauth_step


async def _oauth_step(authenticator: Any, answer: bytes | None) -> Any:
    """A broker refuses a token with an answer that is not empty, and aiokafka does not look."""
    if answer:
        raise SaslAuthenticationFailed(
            f"the token was refused: {answer[:200].decode(errors='replace')}"
        )
    return await _unchecked_oauth_step(authenticator, answer)


def client_of(owner: Any) -> Any:
    """The network client inside an admin client, a consumer or a producer."""
    return getattr(owner, "client", None) or owner._client


def _contains_abort_marker(_: object, batch: Any) -> bool:
    """The log cleaner leaves emptied markers. The Java client too reads one as no abort."""
    record = next(batch, None)
    return record is not None and bool(ControlRecord.parse(record.key) == ABORT_MARKER)


def _plain_record(_: object, source: Any, record: Any) -> InRecord:
    """Make the consumer return our own record type."""
    topic, partition = source
    offset, timestamp = record.offset, record.timestamp
    return InRecord(topic, partition, offset, timestamp, record.key, record.value, record.headers)


def fetch_all_together(consumer: Any) -> None:
    """Ask a broker for more only when all that it sent has been taken.

    By default, after 0.1 s the idle partitions are polled on their own. That poll waits its
    full time, and meanwhile the busy partition cannot be fetched.
    """
    consumer._fetcher._prefetch_backoff = 3600


def read_leniently() -> None:
    """For a while, use a slow decoder that gets past a header name which is not UTF-8."""
    global _lenient_until
    _lenient_until = time.monotonic() + _LENIENT_SECONDS


def _fetched_records(data: bytes) -> Any:
    lenient = time.monotonic() < _lenient_until
    return (_LenientRecords if lenient else memory_records.MemoryRecords)(data)


class _LenientRecords(memory_records._MemoryRecordsPy):  # type: ignore[misc]
    def next_batch(self) -> Any:
        batch = _LenientBatch(self._next_slice)
        self._cache_next()
        return batch


class _LenientBatch(_DefaultRecordBatchPy):  # type: ignore[misc]
    _buffer: bytearray

    def _read_msg(self) -> Any:
        while True:
            try:
                return super()._read_msg()
            except UnicodeDecodeError as error:
                length, start = decode_varint(self._buffer, self._pos)
                self._buffer = bytearray(self._buffer)
                name = self._buffer.rindex(error.object, start, start + length)
                self._buffer[name + error.start] = ord("?")


class TaskScope:
    """The background tasks of one client, which its own `stop` leaks when the broker is down."""

    def __init__(self) -> None:
        self._tasks: set[asyncio.Task[Any]] = set()
        asyncio.get_running_loop().set_task_factory(_new_task)  # type: ignore[arg-type,unused-ignore]

    def spawn(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Run `work`. Every task that it starts, however indirectly, joins the scope."""
        context = copy_context()
        context.run(_scope.set, self._tasks)
        return context.run(asyncio.create_task, work)

    async def end(self, client: Any) -> None:
        for _ in range(10):  # Some of the tasks take a first cancellation as a hint.
            if self._tasks:
                for task in self._tasks:
                    task.cancel()
                await asyncio.wait(set(self._tasks), timeout=0.05)
        client._closed = True
        for connection in list(client_of(client)._conns.values()):
            connection.close()


def _new_task(
    loop: asyncio.AbstractEventLoop, work: Coroutine[Any, Any, Any], **options: Any
) -> asyncio.Task[Any]:
    options.pop("eager_start", None)
    task = asyncio.Task(work, loop=loop, **options)
    if (tasks := _scope.get(None)) is not None:
        tasks.add(task)
        task.add_done_callback(tasks.discard)
    return task
