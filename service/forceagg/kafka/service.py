"""One instance: wait for the broker, check the topics, join the group, and run its writer."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from aiokafka import errors

from forceagg.contract.errors import SetupError
from forceagg.engine.warmup import warm_up
from forceagg.kafka.client.connection import KAFKA_ERRORS, cancel_all
from forceagg.kafka.context import Context
from forceagg.kafka.runtime.assignor import Membership
from forceagg.kafka.runtime.supervisor import Supervisor, set_up
from forceagg.kafka.topics.monitor import TopicMonitor

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")
_RETRY_SECONDS = 1.0
_REMINDER_SECONDS = 30.0
_GRACE_SECONDS = 2.5
"""For the writer to finish its transaction. Cutting it short loses nothing."""


class Service:
    def __init__(self, context: Context) -> None:
        self._context = context

    async def run(self) -> None:
        """Until cancelled. Raises `SetupError`."""
        context = self._context
        context.health.hold("engine", "compiling")
        # Not the loop's own threads, because it waits for those when it closes.
        warming = asyncio.wrap_future(ThreadPoolExecutor(1).submit(warm_up))
        layout = await self._persist("broker", lambda: set_up(context, first=True))
        context.health.clear("start")
        if not (await asyncio.wait([warming], timeout=5))[0]:
            log.info("compiling the engine; later starts find it cached")
        await warming
        membership = Membership(context, layout.partitions)
        context.health.clear("engine")
        writer = Supervisor(context, membership)
        writing = asyncio.create_task(writer.run(layout))
        helpers = [
            asyncio.create_task(self._persist("group", membership.stay)),
            asyncio.create_task(self._persist("broker", TopicMonitor(context).run)),
        ]
        try:
            done, _ = await asyncio.wait([writing, *helpers], return_when="FIRST_COMPLETED")
            for task in done:
                task.result()
        finally:
            context.health.hold("stop", "shutting down")
            writer.stopping.set()
            await asyncio.wait([writing], timeout=_GRACE_SECONDS)
            await cancel_all([writing, *helpers])

    async def _persist(self, part: str, attempt: Callable[[], Awaitable[_Result]]) -> _Result:
        """Try until it works. Meanwhile the service is not ready, and says why."""
        health, logged_at = self._context.health, 0.0
        while True:
            try:
                return await attempt()
            except errors.InvalidSessionTimeoutError:
                raise SetupError("the broker does not allow this --session-timeout") from None
            except KAFKA_ERRORS as error:
                reason = self._context.connection.describe(error)
            if health.hold(part, reason) or time.monotonic() - logged_at > _REMINDER_SECONDS:
                logged_at = time.monotonic()
                log.warning("%s: %s; waiting", part, reason)
            await asyncio.sleep(_RETRY_SECONDS)
