"""Errors that a new client can recover from, and deadlines.

With the broker down, almost any aiokafka call can wait for ever. So each has a `deadline`.
"""

import asyncio
from collections.abc import Collection, Iterator
from contextlib import AbstractAsyncContextManager, contextmanager
from dataclasses import dataclass
from traceback import walk_tb
from typing import Any

from aiokafka.errors import KafkaError, ProducerFenced

from forceagg.kafka.client.throttle import throttle

KAFKA_ERRORS: tuple[type[Exception], ...] = (KafkaError, OSError)
"""What a broker or the network can cause. A missed deadline is an `OSError` too."""
FencedError: type[Exception] = ProducerFenced

_USUAL_REQUEST_SECONDS = 10
TIMEOUT = 30
"""Seconds for one exchange with the brokers: long enough for them to replace a failed broker."""


class ClientError(KafkaError):  # type: ignore[misc]
    """A recoverable error that has no error code in Kafka's protocol."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass
class _Patience:
    request_seconds: float = _USUAL_REQUEST_SECONDS
    """`--request-timeout`. It holds for the whole process."""

    def scaled(self, seconds: float) -> float:
        """Every wait for the brokers grows with a longer request timeout."""
        return seconds * max(1.0, self.request_seconds / _USUAL_REQUEST_SECONDS)


patience = _Patience()


def deadline(seconds: float = TIMEOUT) -> AbstractAsyncContextManager[None]:
    """Time under a broker's throttle does not count."""
    return throttle.deadline(patience.scaled(seconds))


async def cancel_all(tasks: Collection[asyncio.Task[Any]], timeout: float = 2.2) -> None:
    """Cancel repeatedly, because aiokafka can lose a cancellation that coincides with a reply."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=timeout)


async def until_first_ends(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Wait for one of the tasks to end, and raise its error if it has one."""
    done, _ = await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
    for task in done:
        task.result()


@contextmanager
def as_kafka_errors() -> Iterator[None]:
    """Turn whatever aiokafka raises into one of `KAFKA_ERRORS`, and let our own bugs through.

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
        # An error from the standard library belongs to the package that called it.
        packages = [
            frame.f_globals.get("__name__", "").partition(".")[0]
            for frame, _ in walk_tb(error.__traceback__)
        ]
        packages.append(type(error).__module__.partition(".")[0])
        if [name for name in packages if name in ("aiokafka", "forceagg")][-1:] != ["aiokafka"]:
            raise
        raise ClientError(f"the Kafka client failed with {type(error).__name__}") from error
