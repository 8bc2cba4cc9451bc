"""All the partitions of one instance, every stage and level, in one transaction at a time.

Theory of operation. The consumer group only suggests who should do the work. What makes it safe
is fencing:

1. Open a producer under a transactional id that is new.
2. Claim each partition (claim.py). That fences its earlier owner, and restores its state, which
   holds the input offsets that go with it.
3. Read from those offsets, and commit each step's output, state and offsets together.

Memory runs ahead of the commit. So after any fault the producer and the memory are thrown away,
and the writer starts again at 1. Being fenced does not prove that a partition has moved: a stale
owner may have started late. So the writer waits for the group's word, and claims what is its own.
"""

import asyncio
import logging
from contextlib import suppress
from secrets import token_hex

from forceagg.fusion.serde import changelog as codec
from forceagg.kafka.client.connection import KAFKA_ERRORS, cancel_all
from forceagg.kafka.client.producer import transactional
from forceagg.kafka.context import Context
from forceagg.kafka.runtime.assignor import Membership
from forceagg.kafka.runtime.loop import StreamLoop
from forceagg.kafka.runtime.scoring_pool import ScoringPool
from forceagg.kafka.state import changelog as state
from forceagg.kafka.state.bootstrap import found
from forceagg.kafka.topics.admin import TopicLayout, TopicsChangedError, prepare
from forceagg.monitoring.metrics import PartitionStatus

log = logging.getLogger(__name__)

_SHORTEST_BACKOFF = 1.5
"""Longer than a heartbeat, by when an instance that was replaced has heard of it."""
_LONGEST_BACKOFF = 8.0


async def set_up(context: Context, first: bool) -> TopicLayout:
    """See to the topics and the state. A deleted input is made only on the `first` start."""
    async with context.connection.admin() as admin:
        layout = await prepare(admin, context.topics, context.group, first)
        context.lookout.saw(layout.topics)
        await found(context, admin, layout)
    return layout


class Supervisor:
    def __init__(self, context: Context, membership: Membership) -> None:
        self._context, self._membership = context, membership
        self._lanes = ScoringPool(context.engine)
        self._failures = 0
        self.stopping = asyncio.Event()

    async def run(self, layout: TopicLayout | None) -> None:
        """Until stopped. Raises `SetupError`."""
        context = self._context
        while not self.stopping.is_set():
            try:
                await self._live_while_topics_last(layout or await set_up(context, first=False))
                self._forget("restoring")
            except codec.StateFormatError as error:
                where = f"{context.topics.state} or {context.topics.internal}"
                raise state.unreadable(where, error) from None
            except KAFKA_ERRORS as error:
                await self._back_off(context.connection.describe(error))
            layout = None

    def _forget(self, reason: str) -> None:
        context = self._context
        context.health.hold("writer", reason)
        context.consumed.clear()
        for number in context.metrics.partitions:
            context.metrics.partitions[number] = PartitionStatus()

    async def _back_off(self, reason: str) -> None:
        self._forget(reason)
        self._context.metrics.restarts.inc(max(1, len(self._context.metrics.partitions)))
        pause = min(_LONGEST_BACKOFF, _SHORTEST_BACKOFF * 2 ** min(self._failures, 8))
        self._failures += 1
        log.error("%s; nothing is lost, restoring again in %g s", reason, pause)
        with suppress(TimeoutError):
            await asyncio.wait_for(self.stopping.wait(), pause)
        while not (self.stopping.is_set() or self._membership.settled.is_set()):
            await asyncio.sleep(0.05)

    async def _live_while_topics_last(self, layout: TopicLayout) -> None:
        """A send to a topic that is gone would wait out its whole deadline."""
        context = self._context

        async def outdated() -> None:
            while not layout.is_outdated(context.topics, context.lookout.topics):
                await context.lookout.next_look()
            raise TopicsChangedError

        tasks = [asyncio.create_task(self._live(layout)), asyncio.create_task(outdated())]
        try:
            done, _ = await asyncio.wait(tasks, return_when="FIRST_COMPLETED")
            for task in done:
                task.result()
        finally:
            await cancel_all(tasks)

    async def _live(self, layout: TopicLayout) -> None:
        context, connection = self._context, self._context.connection
        name = f"{context.names.app_id}.writer-{token_hex(8)}"
        async with (
            transactional(connection, name, min(layout.max_bytes.values())) as producer,
            connection.consumer(auto_offset_reset="none") as consumer,
            connection.consumer(isolation_level="read_uncommitted") as probe,
        ):
            holder = StreamLoop(context, layout, self._lanes, (producer, consumer, probe), name)
            try:
                await holder.hold(self._membership, self.stopping, self._failures > 0)
            finally:
                self._failures *= not holder.proven
