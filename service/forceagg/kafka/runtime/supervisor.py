"""Run the stream loop, and start it again from the committed state after any error.

The consumer group only suggests who should do the work. What makes it safe is fencing. A session
has three steps:

1. Open a producer under a new transactional id.
2. Restore each assigned partition. That fences its last owner, and gives the input offsets that
   were committed with its state.
3. Read from those offsets, and commit output, state and offsets together.

Memory runs ahead of the commit. So after any error the producer and the tasks are discarded, and
a new session begins. Being fenced does not prove that a partition has moved, because a stale owner
may have started late. So the supervisor waits for the group, and restores what is still its own.
"""

import asyncio
import logging
from contextlib import suppress
from secrets import token_hex

from forceagg.contract.errors import SetupError
from forceagg.fusion.serde.keys import StateFormatError
from forceagg.kafka.client.errors import KAFKA_ERRORS, cancel_all, until_first_ends
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.runtime.assignor import Membership
from forceagg.kafka.runtime.loop import Clients, StreamLoop
from forceagg.kafka.runtime.scoring_pool import ScoringPool
from forceagg.kafka.state.bootstrap import bootstrap
from forceagg.kafka.state.changelog import unreadable
from forceagg.kafka.state.restore import PartialRestore
from forceagg.kafka.topics.admin import prepare
from forceagg.kafka.topics.diagnosis import explain, small_limits
from forceagg.kafka.topics.metadata import TopicLayout
from forceagg.monitoring.metrics import PartitionStatus

log = logging.getLogger(__name__)

_SHORTEST_BACKOFF = 1.5
"""Longer than a heartbeat, so that an instance which was replaced has heard of it by then."""
_LONGEST_BACKOFF = 8.0


async def set_up(context: ServiceContext, first: bool) -> TopicLayout:
    """Prepare the topics and the state. A missing input is created only on the `first` call."""
    try:
        async with context.connection.admin() as admin:
            layout = await prepare(admin, context.topics, context.group, first)
            context.metadata.update(layout.topics)
            await bootstrap(context, admin, layout)
    except SetupError as error:
        raise SetupError(await _explain(context, error)) from None
    for problem in small_limits(context.topics, layout):
        log.warning("%s", problem)
    return layout


async def _explain(context: ServiceContext, error: Exception) -> str:
    return await explain(context.connection, context.topics, context.names.app_id, error)


class Supervisor:
    """Owns what outlives a session: the scoring pool, partial restores, and the failure count."""

    def __init__(self, context: ServiceContext, membership: Membership) -> None:
        self._context = context
        self._membership = membership
        self._pool = ScoringPool(context.engine)
        self._partial: dict[int, PartialRestore] = {}
        self._failures = 0
        self.stopping = asyncio.Event()

    async def run(self, layout: TopicLayout | None) -> None:
        """Until `stopping` is set. Raises `SetupError` for what only an operator can fix."""
        context = self._context
        while not self.stopping.is_set():
            try:
                await self._run_session(layout or await set_up(context, first=False))
                self._mark_unready("restoring")
            except StateFormatError as error:
                where = f"{context.topics.state} or {context.topics.internal}"
                raise unreadable(where, error) from None
            except KAFKA_ERRORS as error:
                self._mark_unready(context.connection.describe(error))
                await self._back_off(await _explain(context, error))
            layout = None

    async def _run_session(self, layout: TopicLayout) -> None:
        tasks = [
            asyncio.create_task(self._run_loop(layout)),
            asyncio.create_task(self._watch_topics(layout)),
        ]
        try:
            await until_first_ends(tasks)
        finally:
            await cancel_all(tasks)

    async def _watch_topics(self, layout: TopicLayout) -> None:
        """End the session at once. A send to a deleted topic would wait out its whole deadline."""
        while True:
            layout.check_unchanged(self._context.topics, self._context.metadata.topics)
            await self._context.metadata.next_update()

    async def _run_loop(self, layout: TopicLayout) -> None:
        context, connection = self._context, self._context.connection
        writer_id = f"{context.names.app_id}.writer-{token_hex(8)}"
        async with (
            connection.transactional(writer_id, min(layout.max_bytes.values())) as producer,
            connection.consumer(reset_offsets=False) as consumer,
            connection.consumer(read_committed=False) as probe,
        ):
            clients = Clients(writer_id, producer, consumer, probe)
            loop = StreamLoop(context, layout, self._pool, clients, self._partial)
            try:
                await loop.run(self._membership, self.stopping, after_error=self._failures > 0)
            finally:
                if loop.is_healthy:
                    self._failures = 0

    async def _back_off(self, reason: str) -> None:
        self._mark_unready(reason)
        self._context.metrics.faults.inc()
        self._context.metrics.restarts.inc(max(1, len(self._context.metrics.partitions)))
        pause = min(_LONGEST_BACKOFF, _SHORTEST_BACKOFF * 2 ** min(self._failures, 8))
        self._failures += 1
        log.error("%s; nothing is lost, restoring again in %g s", reason, pause)
        with suppress(TimeoutError):
            await asyncio.wait_for(self.stopping.wait(), pause)
        while not (self.stopping.is_set() or self._membership.stable.is_set()):
            await asyncio.sleep(0.05)

    def _mark_unready(self, reason: str) -> None:
        context = self._context
        context.health.hold("writer", reason)
        context.purgeable.clear()
        for number in context.metrics.partitions:
            context.metrics.partitions[number] = PartitionStatus()
