"""Open clients with safe defaults, and close them even when the broker is down."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import (
    IllegalOperation,
    InvalidSessionTimeoutError,
    KafkaConnectionError,
    MessageSizeTooLargeError,
)

from forceagg.contract.errors import InputError, SetupError
from forceagg.kafka.client import failover, patches
from forceagg.kafka.client.admin import NOT_AUTHORISED, Admin
from forceagg.kafka.client.consumer import Consumer
from forceagg.kafka.client.errors import KAFKA_ERRORS, as_kafka_errors, deadline, patience
from forceagg.kafka.client.group import GroupAdapter, GroupMember
from forceagg.kafka.client.producer import COMMIT_TIMEOUT, Producer, TransactionalProducer
from forceagg.kafka.client.security import security_options
from forceagg.kafka.settings import ConnectionSettings

log = logging.getLogger(__name__)

_STOP_TIMEOUT = 1.5
_METADATA_MS = 3000
"""Each client checks this often for brokers that have left the cluster."""
_BATCH_BYTES = 512 << 10
_ACLS = {
    "GroupAuthorizationFailed": "Read on the Group",
    "TransactionalIdAuthorizationFailed": "Write on the TransactionalId",
    "TopicAuthorizationFailed": "Read or Write on the Topic",
}
_STRICT_X509 = {78, *range(80, 95)}
"""OpenSSL's codes for the checks that VERIFY_X509_STRICT adds."""


class _ClientLog(logging.Handler):
    """aiokafka logs every retry, and tells the cause of a failed connection only to its log."""

    last_failure = ""

    def emit(self, record: logging.LogRecord) -> None:
        log.debug("aiokafka: %s", record.getMessage())
        if str(record.msg).startswith("Unable connect") and isinstance(record.args, tuple):
            cause = record.args[-1]
            self.last_failure = str(cause) or type(cause).__name__
            if getattr(cause, "verify_code", None) in _STRICT_X509:
                self.last_failure += (
                    "; strict X.509 checks, on since Python 3.13, refuse this certificate. "
                    "Reissue it, or give --ssl-lenient-x509"
                )


_client_log = _ClientLog()


def _route_client_logs() -> None:
    logger = logging.getLogger("aiokafka")
    # At DEBUG, aiokafka would log the bytes of a SASL login.
    logger.setLevel(logging.WARNING)
    logger.propagate = False
    logger.addHandler(_client_log)
    logging.getLogger("asyncio").addFilter(_is_not_from_closed_client)


def _is_not_from_closed_client(record: logging.LogRecord) -> bool:
    """A discarded client leaves failed futures behind. Their error has been reported already."""
    if "MessageAccumulator._pop_batch" in str(record.msg):
        return False  # aiokafka forgets a batch twice if it fails while it awaits a retry.
    return not (
        record.exc_info and isinstance(record.exc_info[1], (*KAFKA_ERRORS, IllegalOperation))
    )


class Connection:
    """Makes clients for one Kafka cluster. Raises `InputError` for settings that cannot work.

    Each client is a context manager. Inside it, whatever aiokafka raises is one of `KAFKA_ERRORS`.
    """

    def __init__(self, settings: ConnectionSettings) -> None:
        if settings.bootstrap_servers is None:
            raise InputError("--bootstrap-servers", "is required")
        self.servers = settings.bootstrap_servers
        self._options = security_options(settings) | {
            "bootstrap_servers": self.servers.split(","),
            "client_id": "forceagg",
            "request_timeout_ms": round(settings.request_timeout * 1000),
            "metadata_max_age_ms": _METADATA_MS,
        }
        self._compression = None if settings.compression == "none" else settings.compression.value
        self._max_request_bytes = settings.max_request_bytes
        patience.request_seconds = settings.request_timeout
        patches.apply()
        failover.apply()
        _route_client_logs()

    def describe(self, error: BaseException) -> str:
        """An error, in words for an operator."""
        notes = getattr(error, "__notes__", [])[:1]
        if isinstance(error, TimeoutError):
            return ", ".join([f"no answer in time from Kafka at {self.servers}", *notes])
        if isinstance(error, KafkaConnectionError) or type(error).__name__ == "NodeNotReadyError":
            cause = _client_log.last_failure or "it hung up; check --security-protocol"
            return f"cannot connect to Kafka at {self.servers}: {cause}"
        if isinstance(error, MessageSizeTooLargeError):
            return ", ".join(["a record is larger than the topic's max.message.bytes", *notes])
        parts = [str(error) or type(error).__name__, *notes, str(error.__cause__ or "")]
        text = ", ".join(filter(None, parts))
        for refusal, acl in _ACLS.items():
            if refusal in text:
                return f"{NOT_AUTHORISED}: {acl} ({text})"
        return text

    @asynccontextmanager
    async def admin(self) -> AsyncIterator[Admin]:
        async with self._open(AIOKafkaAdminClient) as client:
            yield Admin(client)

    @asynccontextmanager
    async def consumer(
        self, read_committed: bool = True, reset_offsets: bool = True, fetch_wait: float = 0.5
    ) -> AsyncIterator[Consumer]:
        """With `reset_offsets`, a missing or deleted offset is replaced by the earliest."""
        async with self._open(
            AIOKafkaConsumer,
            isolation_level="read_committed" if read_committed else "read_uncommitted",
            auto_offset_reset="earliest" if reset_offsets else "none",
            enable_auto_commit=False,
            fetch_max_bytes=4 << 20,
            fetch_max_wait_ms=round(fetch_wait * 1000),
        ) as client:
            yield Consumer(client)

    async def stay_in_group(
        self, group: str, topic: str, session_timeout: float, member: GroupMember
    ) -> None:
        """Share out the partitions of `topic`, until cancelled. Raises `SetupError` too."""
        adapter, session_ms = GroupAdapter(member, topic), round(session_timeout * 1000)
        try:
            async with self._open(
                AIOKafkaConsumer,
                group_id=group,
                isolation_level="read_committed",
                auto_offset_reset="earliest",
                enable_auto_commit=False,
                partition_assignment_strategy=[adapter],
                session_timeout_ms=session_ms,
                heartbeat_interval_ms=min(1000, session_ms // 4),
                # A join is answered only when every member has joined or timed out.
                request_timeout_ms=session_ms + round(patience.scaled(20_000)),
            ) as client:
                await adapter.stay(client)
        except InvalidSessionTimeoutError:
            raise SetupError("the broker does not allow this --session-timeout") from None

    @asynccontextmanager
    async def producer(self) -> AsyncIterator[Producer]:
        async with self._open(
            AIOKafkaProducer,
            enable_idempotence=True,
            compression_type=self._compression,
            max_batch_size=_BATCH_BYTES // 2,
        ) as client:
            yield Producer(client, self._max_request_bytes)

    @asynccontextmanager
    async def transactional(
        self, transactional_id: str, max_bytes: int = 2 * _BATCH_BYTES
    ) -> AsyncIterator[TransactionalProducer]:
        """`max_bytes` is the smallest `max.message.bytes` of the topics that it will write."""
        async with self._open(
            AIOKafkaProducer,
            enable_idempotence=True,
            compression_type=self._compression,
            transactional_id=transactional_id,
            transaction_timeout_ms=round(patience.scaled(COMMIT_TIMEOUT) * 1000),
            # A transaction that closely follows another is told to retry.
            retry_backoff_ms=5,
            max_batch_size=min(_BATCH_BYTES, max_bytes // 2),
        ) as client:
            yield TransactionalProducer(client, self._max_request_bytes)

    @asynccontextmanager
    async def _open(self, kind: Callable[..., Any], **options: Any) -> AsyncIterator[Any]:
        client, scope = kind(**self._options | options), patches.TaskScope()
        try:
            with as_kafka_errors():
                async with deadline():
                    await asyncio.shield(scope.spawn(client.start()))
                _client_log.last_failure = ""
                yield client
        finally:
            try:
                stop = client.close if kind is AIOKafkaAdminClient else client.stop
                await asyncio.wait([scope.spawn(stop())], timeout=_STOP_TIMEOUT)
            finally:
                await scope.end(client)
