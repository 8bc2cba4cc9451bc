"""One instance: wait for the broker, check the topics, join the group, and run its tasks."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable, Collection
from typing import Any, TypeVar

from aiokafka import TopicPartition, errors
from aiokafka.admin import RecordsToDelete

from forceagg.contract.errors import SetupError
from forceagg.engine.fitness.scoring import warm_up
from forceagg.fusion.partition import new_engine
from forceagg.kafka import state
from forceagg.kafka.clients import FAULTS, deadline
from forceagg.kafka.group import Membership
from forceagg.kafka.runtime import Runtime
from forceagg.kafka.task import Task
from forceagg.kafka.topics import Layout, partition_counts, prepare

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")
_RETRY_SECONDS = 1.0
_REMINDER_SECONDS = 30.0
_WATCH_SECONDS = 1.0
_WATCH_PATIENCE = 5.0
_TRIM_SECONDS = 30.0
_GRACE_SECONDS = 2.5
"""For a task to finish its transaction. Cutting it short loses nothing."""


class Service:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._tasks: dict[int, tuple[Task, asyncio.Task[None]]] = {}

    async def run(self) -> None:
        """Until cancelled. Raises `SetupError`."""
        runtime = self._runtime
        runtime.health.hold("engine", "compiling")
        warming = asyncio.ensure_future(runtime.on_worker(warm_up))
        layout = await self._persist("broker", self._prepare)
        runtime.health.clear("start")
        if not (await asyncio.wait([warming], timeout=2))[0]:
            log.info("compiling the engine; later starts find it cached")
        await warming
        membership = Membership(runtime, layout.partitions)
        runtime.health.clear("engine")
        helpers = [
            asyncio.create_task(self._persist("group", membership.stay)),
            asyncio.create_task(self._persist("broker", self._watch)),
        ]
        try:
            await self._follow(membership, layout, helpers)
        finally:
            runtime.health.hold("stop", "shutting down")
            await self._stop(list(self._tasks))
            await cancel_all(helpers)

    async def _persist(self, part: str, attempt: Callable[[], Awaitable[_Result]]) -> _Result:
        """Try until it works. Meanwhile the service is not ready, and says why."""
        health, logged_at = self._runtime.health, 0.0
        while True:
            try:
                return await attempt()
            except errors.InvalidSessionTimeoutError:
                raise SetupError("the broker does not allow this --session-timeout") from None
            except FAULTS as error:
                reason = self._runtime.connection.describe(error)
            if health.hold(part, reason) or time.monotonic() - logged_at > _REMINDER_SECONDS:
                logged_at = time.monotonic()
                log.warning("%s: %s; waiting", part, reason)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _prepare(self) -> Layout:
        runtime, topics = self._runtime, self._runtime.topics
        async with runtime.connection.admin() as admin:
            layout = await prepare(admin, topics, runtime.group)
        if missing := set(topics) - set(layout.counts):
            raise errors.UnknownTopicOrPartitionError(min(missing))
        await state.check_first_record(runtime.connection, topics.state, layout.partitions)
        runtime.input_counts = {name: layout.counts[name] for name in topics[:2]}
        return layout

    async def _watch(self) -> None:
        """Notice a lost broker and added partitions, and trim the internal topic."""
        runtime, trimmed_at = self._runtime, time.monotonic()
        async with runtime.connection.admin() as admin:
            while True:
                async with deadline(_WATCH_PATIENCE):
                    counts = await partition_counts(admin, runtime.topics)
                if missing := set(runtime.topics) - set(counts):
                    raise errors.UnknownTopicOrPartitionError(f"{min(missing)} has been deleted")
                runtime.input_counts = {name: counts[name] for name in runtime.input_counts}
                if runtime.health.clear("broker"):
                    log.info("connected to Kafka at %s", runtime.connection.servers)
                if runtime.consumed and time.monotonic() - trimmed_at > _TRIM_SECONDS:
                    trimmed_at = time.monotonic()
                    await self._trim(admin)
                await asyncio.sleep(_WATCH_SECONDS)

    async def _trim(self, admin: Any) -> None:
        runtime, topic = self._runtime, self._runtime.topics.internal
        consumed, runtime.consumed = runtime.consumed, {}
        try:
            async with deadline():
                await admin.delete_records(
                    {TopicPartition(topic, own): RecordsToDelete(consumed[own]) for own in consumed}
                )
        except FAULTS as error:
            log.warning(
                "cannot trim %s, so it grows: %s", topic, runtime.connection.describe(error)
            )

    async def _follow(
        self, membership: Membership, layout: Layout, helpers: list[asyncio.Task[None]]
    ) -> None:
        """Keep one task running for each partition that the group gives this instance."""
        runtime, engine = self._runtime, new_engine(self._runtime.engine)
        while True:
            change = asyncio.create_task(membership.changed.wait())
            running = [*helpers, *(own for _, own in self._tasks.values())]
            try:
                done, _ = await asyncio.wait([change, *running], return_when="FIRST_COMPLETED")
            finally:
                change.cancel()
            for own in done:
                own.result()
            membership.changed.clear()
            owned = membership.owned
            log.info("this instance owns partitions %s of %d", sorted(owned), layout.partitions)
            for number in sorted(owned - self._tasks.keys()):
                task = Task(runtime, layout, engine, number)
                self._tasks[number] = task, asyncio.create_task(task.run(membership.settled.wait))
            runtime.health.clear("group")
            # Their new owners are fencing them already.
            await self._stop(self._tasks.keys() - owned, grace=0)

    async def _stop(self, numbers: Collection[int], grace: float = _GRACE_SECONDS) -> None:
        stopping = [self._tasks[number] for number in numbers]
        for task, _ in stopping:
            task.stopping.set()
        if stopping:
            await asyncio.wait([own for _, own in stopping], timeout=grace)
            await cancel_all([own for _, own in stopping])
        for number in numbers:
            del self._tasks[number]


async def cancel_all(tasks: Collection[asyncio.Task[None]], patience: float = 2.2) -> None:
    """Cancel again and again, because a cancellation that meets a reply can be lost."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=patience)
