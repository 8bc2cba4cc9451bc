"""Open aiokafka clients with safe defaults, and close them for certain.

With the broker down, almost any call can wait for ever. So each stands under a `deadline`.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaConnectionError, KafkaError

from forceagg.contract.errors import InputError
from forceagg.kafka import repairs
from forceagg.kafka.security import security_options
from forceagg.kafka.settings import ConnectionSettings

log = logging.getLogger(__name__)

FAULTS: tuple[type[Exception], ...] = (KafkaError, OSError)
"""What a broker or the network can cause. A missed deadline is an `OSError` too."""

PATIENCE = 20
"""Seconds for one exchange with the brokers."""
_STOP_PATIENCE = 1.5


def deadline(seconds: float = PATIENCE) -> asyncio.Timeout:
    return asyncio.timeout(seconds)


class _ClientLog(logging.Handler):
    """aiokafka logs every retry, and tells the cause of a failed connection only to its log."""

    last_failure = ""

    def emit(self, record: logging.LogRecord) -> None:
        log.debug("aiokafka: %s", record.getMessage())
        if str(record.msg).startswith("Unable connect") and isinstance(record.args, tuple):
            cause = record.args[-1]
            self.last_failure = str(cause) or type(cause).__name__


_client_log = _ClientLog()


def _route_client_logs() -> None:
    logger = logging.getLogger("aiokafka")
    # At DEBUG, aiokafka would log the bytes of a SASL login.
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    logger.addHandler(_client_log)
    logging.getLogger("asyncio").addFilter(_is_no_stray_fault)


def _is_no_stray_fault(record: logging.LogRecord) -> bool:
    """A discarded client leaves failed futures behind. Their fault has been reported already."""
    if "MessageAccumulator._pop_batch" in str(record.msg):
        return False  # aiokafka forgets a batch twice if it fails while it awaits a retry.
    return not (record.exc_info and isinstance(record.exc_info[1], FAULTS))


class Connection:
    """Makes clients for one Kafka cluster. Raises `InputError` for settings that cannot work."""

    def __init__(self, settings: ConnectionSettings) -> None:
        if settings.bootstrap_servers is None:
            raise InputError("--bootstrap-servers", "is required")
        self.servers = settings.bootstrap_servers
        self._options = security_options(settings) | {
            "bootstrap_servers": self.servers.split(","),
            "client_id": "forceagg",
            "request_timeout_ms": PATIENCE * 1000,
        }
        repairs.apply()
        _route_client_logs()

    def describe(self, error: BaseException) -> str:
        """A fault, in words for an operator."""
        notes = getattr(error, "__notes__", [])[:1]
        if isinstance(error, TimeoutError):
            return ", ".join([f"no answer in time from Kafka at {self.servers}", *notes])
        if isinstance(error, KafkaConnectionError) or type(error).__name__ == "NodeNotReadyError":
            cause = _client_log.last_failure or "it hung up; check --security-protocol"
            return f"cannot connect to Kafka at {self.servers}: {cause}"
        details = [*notes, error.__cause__]
        return ", ".join(map(str, [str(error) or type(error).__name__, *filter(None, details)]))

    def admin(self) -> AbstractAsyncContextManager[Any]:
        return self._open(AIOKafkaAdminClient)

    def consumer(self, **options: Any) -> AbstractAsyncContextManager[Any]:
        defaults = {
            "isolation_level": "read_committed",
            "auto_offset_reset": "earliest",
            "enable_auto_commit": False,
            "fetch_max_bytes": 4 << 20,
        }
        return self._open(AIOKafkaConsumer, **defaults | options)

    def producer(self, **options: Any) -> AbstractAsyncContextManager[Any]:
        """With a `transactional_id`, opening it fences every earlier holder of that id."""
        # aiokafka fixes lz4 and zstd at levels that take several times as long.
        defaults = {"enable_idempotence": True, "compression_type": "snappy"}
        return self._open(AIOKafkaProducer, **defaults | options)

    @asynccontextmanager
    async def _open(self, kind: Callable[..., Any], **options: Any) -> AsyncIterator[Any]:
        client, scope = kind(**self._options | options), repairs.TaskScope()
        try:
            async with deadline():
                await asyncio.shield(scope.spawn(client.start()))
            _client_log.last_failure = ""
            yield client
        finally:
            try:
                stop = client.close if kind is AIOKafkaAdminClient else client.stop
                await asyncio.wait([scope.spawn(stop())], timeout=_STOP_PATIENCE)
            finally:
                await scope.end(client)
