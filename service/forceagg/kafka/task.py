"""The work of one partition number: every stage and level, in one transaction at a time.

Theory of operation. The consumer group only suggests who should do this work. What makes it
safe is the transactional id, of which each partition number has one:

1. Open the producer. That fences every earlier owner and settles its open transaction.
2. Restore the state, which holds the input offsets that go with it.
3. Read from those offsets, and commit each step's output, state and offsets together.

Memory runs ahead of the commit. So after any fault the producer and the memory are thrown away,
and the task starts again at 1. Being fenced does not prove that the partition has moved: a stale
owner may have started late. So the task waits for the group's word, and goes on if it is its own.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any

from forceagg.engine.fitness.scoring import Engine
from forceagg.formats.reader import Reader
from forceagg.fusion.partition import Partition
from forceagg.fusion.stored import codec
from forceagg.kafka import state
from forceagg.kafka.clients import FAULTS, PATIENCE
from forceagg.kafka.intake import Intake
from forceagg.kafka.processor import Processor, Step, is_light
from forceagg.kafka.runtime import Runtime
from forceagg.kafka.topics import Layout
from forceagg.kafka.transaction import commit
from forceagg.monitoring.metrics import PartitionStatus

log = logging.getLogger(__name__)

_IDLE_SECONDS = 0.25
_GROUP_OFFSET_SECONDS = 5.0
"""The group's offsets serve only outside lag monitors, and cost two requests each time."""
_REFUSAL_LOG_SECONDS = 1.0
_LONGEST_BACKOFF = 15.0
_BATCH_BYTES = 512 << 10
_RESTORE_CHUNK = 5000


class Task:
    def __init__(self, runtime: Runtime, layout: Layout, engine: Engine, number: int) -> None:
        self._runtime, self._layout, self._engine, self._number = runtime, layout, engine, number
        self._name = f"partition {number}"
        self._status = PartitionStatus()
        self._failures = 0
        self._committed: state.Offsets = {}
        self._shown: state.Offsets = {}
        self._shown_at = self._refusal_logged_at = 0.0
        self.stopping = asyncio.Event()
        runtime.health.hold(self._name, "restoring")

    async def run(self, confirmed: Callable[[], Awaitable[object]]) -> None:
        """Until stopped. `confirmed` waits for a settled group. Raises `SetupError`."""
        runtime = self._runtime
        try:
            while not self.stopping.is_set():
                self._status = runtime.metrics.partitions[self._number] = PartitionStatus()
                try:
                    await self._own()
                except codec.StateFormatError as error:
                    where = f"{runtime.topics.state} or {runtime.topics.internal}"
                    raise state.unreadable(where, error) from None
                except FAULTS as error:
                    await self._back_off(runtime.connection.describe(error))
                    await confirmed()
        finally:
            runtime.health.clear(self._name)
            runtime.metrics.partitions.pop(self._number, None)

    async def _back_off(self, reason: str) -> None:
        runtime = self._runtime
        runtime.metrics.partitions[self._number] = PartitionStatus()
        runtime.metrics.restarts.inc()
        runtime.health.hold(self._name, reason)
        # Longer than a heartbeat, by when an instance that was replaced has heard of it.
        pause = min(_LONGEST_BACKOFF, 1.5 * 2 ** min(self._failures, 8))
        self._failures += 1
        log.error("%s: %s; nothing is lost, restoring again in %g s", self._name, reason, pause)
        with suppress(TimeoutError):
            await asyncio.wait_for(self.stopping.wait(), pause)

    async def _own(self) -> None:
        runtime, layout = self._runtime, self._layout
        started = time.monotonic()
        producing = runtime.connection.producer(
            transactional_id=f"{runtime.names.app_id}.{self._number}",
            transaction_timeout_ms=PATIENCE * 1500,
            # A transaction that follows close on another is told to try again.
            retry_backoff_ms=5,
            max_batch_size=min(_BATCH_BYTES, min(layout.max_bytes.values()) // 2),
        )
        async with producing as producer:
            partition, offsets, is_new = await self._restore()
            if is_new:
                layout_record = (state.LAYOUT_KEY, codec.pack(layout.partitions), ())
                target = (runtime.topics.state, self._number)
                await commit(producer, {target: [layout_record]}, "", {})
            self._committed, self._shown = dict(offsets), {}
            reader = Reader(runtime.catalogue, runtime.inputs)
            processor = Processor(partition, reader, runtime.topics, layout, self._number)
            async with runtime.connection.consumer(auto_offset_reset="none") as consumer:
                keys, seconds = partition.census().keys, time.monotonic() - started
                log.info("%s: restored %d records in %.2f s", self._name, keys, seconds)
                intake = Intake(consumer, offsets, runtime.topics.internal)
                await self._work(producer, intake, processor)

    async def _restore(self) -> tuple[Partition, state.Offsets, bool]:
        runtime, topic = self._runtime, self._runtime.topics.state

        def progress(read: int, remaining: int) -> None:
            runtime.metrics.restored.inc(read)
            self._status.restore_remaining = remaining

        live = await state.read_state(runtime.connection, topic, self._number, progress)
        stored_layout = live.pop(state.LAYOUT_KEY, None)
        if stored_layout is not None:
            state.check_layout(topic, stored_layout, self._layout.partitions)
        offsets = state.unpack_offsets(live.pop(state.OFFSETS_KEY, b"[]"))
        place = (self._number, self._layout.partitions)
        partition = Partition(
            runtime.catalogue, runtime.retention, self._engine, *place, time.perf_counter
        )

        def load_some() -> None:
            for _ in range(min(len(live), _RESTORE_CHUNK)):
                partition.restore(*live.popitem())

        while live:
            await runtime.on_worker(load_some)
            self._status.restore_remaining = len(live)
        await runtime.on_worker(partition.finish_restore)
        return partition, offsets, stored_layout is None

    async def _work(self, producer: Any, intake: Intake, processor: Processor) -> None:
        runtime, status, busy = self._runtime, self._status, True
        while not self.stopping.is_set():
            await intake.follow(self._sources())
            batch = await intake.take(0 if busy else _IDLE_SECONDS)
            light = not busy and is_light(batch.records, status.census)
            step = await runtime.on_worker(processor.step, *batch, light=light)
            await self._commit(producer, step, intake, bool(batch.records))
            busy = step.busy or batch.full
            status.census, status.lag, status.restoring = step.census, intake.lag(), False
            # A fault that comes with the first records must not look mended before they come.
            if batch.records or not self._failures or intake.caught_up():
                self._failures = 0
                runtime.health.clear(self._name)
        self._shown_at = 0.0
        await self._commit(producer, await runtime.on_worker(processor.step, [], False), intake)

    def _sources(self) -> list[tuple[str, int]]:
        inputs = [
            (topic, number)
            for topic, count in self._runtime.input_counts.items()
            for number in range(self._number, count, self._layout.partitions)
        ]
        return [(self._runtime.topics.internal, self._number), *inputs]

    async def _commit(self, producer: Any, step: Step, intake: Intake, read: bool = False) -> None:
        runtime, metrics, offsets = self._runtime, self._runtime.metrics, dict(intake.offsets)
        started = time.monotonic()
        interval = _GROUP_OFFSET_SECONDS if read else _IDLE_SECONDS
        show = offsets != self._shown and started - self._shown_at > interval
        if not (step.outbox or read or show or intake.lost):
            metrics.count_scorings(step.changes)
            return
        if offsets != self._committed:
            record = (state.OFFSETS_KEY, state.pack_offsets(offsets), ())
            step.outbox[runtime.topics.state, self._number].append(record)
        shown = {source: offsets[source] for source in intake.lag()} if show else {}
        try:
            await commit(producer, step.outbox, runtime.names.app_id, shown)
        except Exception:
            metrics.transactions.labels("failed").inc()
            raise
        metrics.transactions.labels("committed").inc()
        metrics.commit_time.observe(time.monotonic() - started)
        metrics.count(step.changes)
        while intake.lost:
            topic, count = intake.lost.popitem()
            metrics.lost.labels(topic).inc(count)
        self._committed = offsets
        runtime.consumed[self._number] = offsets.get((runtime.topics.internal, self._number), 0)
        if show:
            self._shown, self._shown_at = offsets, started
        if step.first_refusal and started - self._refusal_logged_at > _REFUSAL_LOG_SECONDS:
            self._refusal_logged_at = started
            count = step.changes.refusals.total()
            log.warning(
                "%d to %s; first, %s", count, runtime.topics.dead_letters, step.first_refusal
            )
