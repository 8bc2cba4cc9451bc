"""Open aiokafka clients with safe defaults, and close them for certain.

With the broker down, almost any call can wait for ever. So each stands under a `deadline`.
"""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager
from traceback import walk_tb
from typing import Any

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import IllegalOperation, KafkaConnectionError, KafkaError

from forceagg.contract.errors import InputError
from forceagg.kafka.client import failover as silence
from forceagg.kafka.client import patches as repairs
from forceagg.kafka.client.security import security_options
from forceagg.kafka.settings import ConnectionSettings

log = logging.getLogger(__name__)

KAFKA_ERRORS: tuple[type[Exception], ...] = (KafkaError, OSError)
"""What a broker or the network can cause. A missed deadline is an `OSError` too."""

TIMEOUT = 30
"""Seconds for one exchange with the brokers, in which they can replace a silent one."""
_STOP_TIMEOUT = 1.5
_METADATA_MS = 3000
"""Each client looks this often for brokers that the cluster has given up on."""
_STRICT_X509 = {78, *range(80, 95)}
"""OpenSSL's codes for the checks that VERIFY_X509_STRICT adds."""


class ClientError(KafkaError):  # type: ignore[misc]
    """A fault that the client met, and that no broker's error stands for."""

    def __str__(self) -> str:
        return str(self.args[0])


def deadline(seconds: float = TIMEOUT) -> asyncio.Timeout:
    return asyncio.timeout(seconds)


async def cancel_all(tasks: Collection[asyncio.Task[Any]], timeout: float = 2.2) -> None:
    """Cancel again and again, because a cancellation that meets a reply can be lost."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=timeout)


@contextmanager
def _as_faults() -> Iterator[None]:
    """Make a fault of whatever aiokafka raises, since throwing the client away mends it.

    Besides `KafkaError` it has two exceptions of its own. Its assertions and lookups fail when a
    connection or an assignment goes at a bad moment, and its cancelled futures reach their waiters.
    """
    try:
        yield
    except KAFKA_ERRORS:
        raise
    except asyncio.CancelledError as error:
        if (task := asyncio.current_task()) is None or task.cancelling():
            raise
        raise ClientError("the Kafka client gave up a request") from error
    except Exception as error:
        # Those of the standard library, such as asyncio, belong to whoever called them.
        packages = [
            frame.f_globals.get("__name__", "").partition(".")[0]
            for frame, _ in walk_tb(error.__traceback__)
        ]
        packages.append(type(error).__module__.partition(".")[0])
        if [name for name in packages if name in ("aiokafka", "forceagg")][-1:] != ["aiokafka"]:
            raise
        raise ClientError(f"the Kafka client failed with {type(error).__name__}") from error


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
    logging.getLogger("asyncio").addFilter(_is_no_stray_fault)


def _is_no_stray_fault(record: logging.LogRecord) -> bool:
    """A discarded client leaves failed futures behind. Their fault has been reported already."""
    if "MessageAccumulator._pop_batch" in str(record.msg):
        return False  # aiokafka forgets a batch twice if it fails while it awaits a retry.
    return not (
        record.exc_info and isinstance(record.exc_info[1], (*KAFKA_ERRORS, IllegalOperation))
    )


class Connection:
    """Makes clients for one Kafka cluster. Raises `InputError` for settings that cannot work."""

    def __init__(self, settings: ConnectionSettings) -> None:
        if settings.bootstrap_servers is None:
            raise InputError("--bootstrap-servers", "is required")
        self.servers = settings.bootstrap_servers
        self._options = security_options(settings) | {
            "bootstrap_servers": self.servers.split(","),
            "client_id": "forceagg",
            "request_timeout_ms": silence.REQUEST_SECONDS * 1000,
            "metadata_max_age_ms": _METADATA_MS,
        }
        self._compression = None if settings.compression == "none" else settings.compression.value
        repairs.apply()
        silence.apply()
        _route_client_logs()

    def describe(self, error: BaseException) -> str:
        """A fault, in words for an operator."""
        notes = getattr(error, "__notes__", [])[:1]
        if isinstance(error, TimeoutError):
            return ", ".join([f"no answer in time from Kafka at {self.servers}", *notes])
        if isinstance(error, KafkaConnectionError) or type(error).__name__ == "NodeNotReadyError":
            cause = _client_log.last_failure or "it hung up; check --security-protocol"
            return f"cannot connect to Kafka at {self.servers}: {cause}"
        parts = [str(error) or type(error).__name__, *notes, str(error.__cause__ or "")]
        return ", ".join(filter(None, parts))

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
        defaults = {"enable_idempotence": True, "compression_type": self._compression}
        return self._open(AIOKafkaProducer, **defaults | options)

    @asynccontextmanager
    async def _open(self, kind: Callable[..., Any], **options: Any) -> AsyncIterator[Any]:
        client, scope = kind(**self._options | options), repairs.TaskScope()
        try:
            with _as_faults():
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
