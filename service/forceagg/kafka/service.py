"""One instance: wait for the broker, check the topics, join the group, and run the supervisor."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from forceagg.engine.warmup import warm_up
from forceagg.kafka.client.connection import Connection
from forceagg.kafka.client.errors import KAFKA_ERRORS, cancel_all, until_first_ends
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.runtime.assignor import Membership
from forceagg.kafka.runtime.supervisor import Supervisor, set_up
from forceagg.kafka.topics.monitor import TopicMonitor, keep_purging
from forceagg.monitoring.health import Health

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")
_RETRY_SECONDS = 1.0
_REMINDER_SECONDS = 30.0
_GRACE_SECONDS = 2.5
"""Time to finish the last transaction at a stop. Cutting it short loses nothing."""


class Service:
    """Owns the instance's asyncio tasks. If any of them fails, `run` raises its error."""

    def __init__(self, context: ServiceContext) -> None:
        self._context = context

    async def run(self) -> None:
        """Until cancelled. Raises `SetupError`."""
        context = self._context
        context.health.hold("engine", "compiling")
        # Not on the loop's default executor, because the loop waits for that when it closes.
        compiling = asyncio.wrap_future(ThreadPoolExecutor(1).submit(warm_up))
        layout = await retry(
            context.health, context.connection, "broker", lambda: set_up(context, first=True)
        )
        context.health.clear("start")
        compiled, _ = await asyncio.wait([compiling], timeout=5)
        if not compiled:
            log.info("compiling the engine; later starts find it cached")
        await compiling
        membership = Membership(context, layout.partitions)
        context.health.clear("engine")
        supervisor = Supervisor(context, membership)
        supervising = asyncio.create_task(supervisor.run(layout))
        tasks = [
            supervising,
            asyncio.create_task(retry(context.health, context.connection, "group", membership.run)),
            asyncio.create_task(
                retry(
                    context.health,
                    context.connection,
                    "broker",
                    TopicMonitor(context, layout.partitions).run,
                )
            ),
            asyncio.create_task(keep_purging(context)),
        ]
        try:
            await until_first_ends(tasks)
        finally:
            context.health.hold("stop", "shutting down")
            supervisor.stopping.set()
            await asyncio.wait([supervising], timeout=_GRACE_SECONDS)
            await cancel_all(tasks)


async def retry(
    health: Health, connection: Connection, part: str, attempt: Callable[[], Awaitable[_Result]]
) -> _Result:
    """Try until it works. Meanwhile the process is not ready, and says why."""
    logged_at = 0.0
    while True:
        try:
            return await attempt()
        except KAFKA_ERRORS as error:
            reason = connection.describe(error)
        if health.hold(part, reason) or time.monotonic() - logged_at > _REMINDER_SECONDS:
            logged_at = time.monotonic()
            log.warning("%s: %s; waiting", part, reason)
        await asyncio.sleep(_RETRY_SECONDS)
