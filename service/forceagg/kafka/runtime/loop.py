"""One life of a writer: claim what the group gives it, work, and let go of what the group takes."""

import asyncio
import logging
import time
from typing import Any

from forceagg.formats.reader import Reader
from forceagg.fusion.scheduler import Scheduler, owner_of
from forceagg.kafka.client.connection import cancel_all
from forceagg.kafka.context import Context
from forceagg.kafka.runtime.assignor import Membership
from forceagg.kafka.runtime.checkpoint import OffsetTracker
from forceagg.kafka.runtime.consumer import Batch, InputConsumer
from forceagg.kafka.runtime.ingest import Processor
from forceagg.kafka.runtime.scoring_pool import ScoringPool
from forceagg.kafka.state import changelog as state
from forceagg.kafka.state.restore import Claimed, Claimer
from forceagg.kafka.topics.admin import TopicLayout
from forceagg.monitoring.metrics import PartitionStatus

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.25
_EXPECTANT_SECONDS = 0.01
"""The wait for input while a claim or a job is out."""
_SLICE_RECORDS = 250
_SLICE_SECONDS = 0.003
"""The loop gets a turn this often, for heartbeats, HTTP and the commit under way."""
_PASSES = 12
_BACKLOG_WORK = 0.04
"""Under a backlog, scoring gets this share of the time, so that each run covers more changes."""
_BUSY_COMMIT_SECONDS = 0.2
_MOST_UNCOMMITTED_BYTES = 8 << 20


async def _give_way() -> None:
    """An answer from Kafka goes through many tasks, and each needs a pass of the loop."""
    for _ in range(_PASSES):
        await asyncio.sleep(0)


class StreamLoop:
    """`clients` are the producer, the consumer of the input, and a `read_uncommitted` one."""

    def __init__(
        self,
        context: Context,
        layout: TopicLayout,
        lanes: ScoringPool,
        clients: tuple[Any, Any, Any],
        writer_id: str,
    ) -> None:
        producer, consumer, self._probe = clients
        self._context, self._lanes, self._catalogue = context, lanes, context.catalogue
        self._share = Scheduler(lanes.engine, layout.partitions, time.perf_counter, lanes.offer)
        reader = Reader(self._catalogue, context.inputs)
        self._processor = Processor(self._share, reader, context.topics, layout)
        self._intake = InputConsumer(consumer, context.topics.internal, context.lookout)
        self._ledger = OffsetTracker(context, layout, self._intake, producer)
        self._claimer = Claimer(context, self._catalogue, layout, self._probe, writer_id)
        self._claims: dict[int, asyncio.Task[Claimed]] = {}
        self._committing: asyncio.Task[None] | None = None
        self._committed_at = self._direct_tried_at = self._work_owed = 0.0
        self._uncommitted_bytes = 0
        self._topics_seen: object = None
        self.proven = False
        """True once input has been committed, or there was none. An earlier fault is then over."""

    async def hold(
        self, membership: Membership, stopping: asyncio.Event, after_fault: bool
    ) -> None:
        """Until stopped, or until the catalogue is replaced. Raises `KAFKA_ERRORS`."""
        self.proven, context = not after_fault, self._context
        try:
            while not stopping.is_set() and context.catalogue is self._catalogue:
                await self._regroup(membership)
                await self._step()
            await self._let_go(set(self._share.partitions))
        finally:
            self._lanes.drop([job for job, _ in self._lanes.out])
            await cancel_all([*self._claims.values(), *filter(None, [self._committing])])

    async def _regroup(self, membership: Membership) -> None:
        context, held, owned = self._context, self._share.partitions, membership.owned
        if leaving := held.keys() - owned:
            await self._let_go(leaving)
        for number in self._claims.keys() - owned:
            await cancel_all([self._claims.pop(number)])
        for number in context.metrics.partitions.keys() - owned:
            del context.metrics.partitions[number]
            context.health.clear(f"partition {number}")
        for number in sorted(owned - held.keys() - self._claims.keys()):
            context.metrics.partitions[number] = PartitionStatus()
            context.health.hold(f"partition {number}", "restoring")
            claim = self._claimer.claim(number, number in membership.handed_over)
            self._claims[number] = asyncio.create_task(claim)
        if membership.settled.is_set():
            context.health.clear("group")
        self._adopt()
        if self._topics_seen is not context.lookout.topics:
            self._topics_seen = context.lookout.topics
            for partition in held.values():
                self._ledger.check_origins(partition)
            await self._intake.follow(self._ledger.sources())

    def _adopt(self) -> None:
        """Claims that began together are taken in together, so that none waits on our work."""
        done = {number: claim.result() for number, claim in self._claims.items() if claim.done()}
        restoring = len(done) < len(self._claims) and not self._share.partitions
        if restoring and all(
            time.monotonic() < one.done_at + 2 * one.seconds for one in done.values()
        ):
            return
        for number, claimed in done.items():
            del self._claims[number]
            self._share.partitions[number], self._share.direct = claimed.partition, False
            self._ledger.open(claimed)
            self._topics_seen = None
            keys = claimed.partition.stats().keys
            log.info("partition %d: restored %d records in %.2f s", number, keys, claimed.seconds)

    async def _let_go(self, numbers: set[int]) -> None:
        await self._await_commit()
        self._begin_commit(numbers)
        await self._await_commit()
        size = self._share.size
        self._lanes.drop(
            [job for job, _ in self._lanes.out if owner_of(job.cluster_id, size) in numbers]
        )
        for number in numbers:
            del self._share.partitions[number]
            self._ledger.close(number)
        self._topics_seen = None

    async def _step(self) -> None:
        if not self._share.direct and self._share.partitions:
            await self._go_direct()
        share, busy = self._share, self._share.busy
        expectant = _EXPECTANT_SECONDS if self._claims or self._lanes.out else _IDLE_SECONDS
        batch = await self._intake.take(0 if busy or self._uncommitted_bytes else expectant)
        started = await self._take(batch)
        for job, outcome in self._lanes.finished():
            share.finish(share.partitions[owner_of(job.cluster_id, share.size)], job, outcome)
        self._work_owed += _BACKLOG_WORK * (time.monotonic() - started)
        if not batch.full or self._work_owed > _SLICE_SECONDS:
            share.set_clock(time.time_ns() // 1000)
            share.work(self._work_owed if batch.full else _SLICE_SECONDS)
            self._work_owed = 0.0
        # While there is more to do, it is done beside the commit under way.
        more = batch.full or share.busy
        crowded = share.full or self._uncommitted_bytes > _MOST_UNCOMMITTED_BYTES
        due = time.monotonic() - self._committed_at > _BUSY_COMMIT_SECONDS
        if crowded or not more or (due and (self._committing is None or self._committing.done())):
            await self._await_commit()
            self._begin_commit(set())
        await (_give_way() if more else self._await_commit())

    async def _go_direct(self) -> None:
        """Let the partitions hear each other at once, if all that they have sent can be read now.

        Those events are applied before any new one is made, so none is overtaken.
        """
        topic, share = self._context.topics.internal, self._share
        if self._intake.is_behind(topic) or time.monotonic() < self._direct_tried_at + 1:
            return
        await self._await_commit()
        self._begin_commit(set())
        await self._await_commit()
        ends = await state.ends_of(self._probe, [(topic, number) for number in share.partitions])
        batch = await self._intake.take_up_to(ends)
        share.direct, self._direct_tried_at = not batch.full, time.monotonic() * batch.full
        await self._take(batch)

    async def _take(self, batch: Batch) -> float:
        """Returns when it began."""
        started = paused_at = time.monotonic()
        size = max(1, min(_SLICE_RECORDS, len(batch.records) * 100_000 // max(1, batch.size)))
        for start in range(0, len(batch.records), size):
            self._processor.take(batch.records[start : start + size])
            if time.monotonic() - paused_at > _SLICE_SECONDS:
                await _give_way()
                paused_at = time.monotonic()
        self._uncommitted_bytes += batch.size + len(batch.records)
        return started

    def _begin_commit(self, leaving: set[int]) -> None:
        read = self._uncommitted_bytes > 0
        entry = self._ledger.enter(self._processor.collect(), read, leaving)
        self._uncommitted_bytes, self._committed_at = 0, time.monotonic()
        statuses = {
            number: PartitionStatus(
                False, 0, partition.stats(), self._intake.lag(number, self._share.size)
            )
            for number, partition in self._share.partitions.items()
        }
        # A fault that comes with the first records must not look mended before they come.
        proof = bool(statuses) and (read or self._intake.caught_up())

        async def commit() -> None:
            if entry is not None:
                await self._ledger.commit(entry)
            self._context.metrics.partitions.update(statuses)
            self.proven |= proof
            for number in statuses if self.proven else ():
                self._context.health.clear(f"partition {number}")
            if self.proven or not (statuses or self._claims):
                self._context.health.clear("writer")

        self._committing = asyncio.create_task(commit())

    async def _await_commit(self) -> None:
        if self._committing is not None:
            await self._committing
            self._committing = None
