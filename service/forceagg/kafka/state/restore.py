"""Take a partition over: fence its last owner, and rebuild its task from the state topic."""

import asyncio
import time
from dataclasses import dataclass, field
from typing import NamedTuple

from forceagg.catalogue.model import Catalogue
from forceagg.contract.errors import SetupError
from forceagg.contract.records import InRecord, Offsets
from forceagg.fusion.serde import changelog
from forceagg.fusion.serde.changelog import LAYOUT_KEY, OFFSETS_KEY, WRITER_KEY, Origins
from forceagg.fusion.task import Task
from forceagg.kafka.client.consumer import Consumer
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.state.changelog import FETCH_WAIT, LogReader, check_layout
from forceagg.kafka.state.fencing import Fencer
from forceagg.kafka.state.migration import Migration
from forceagg.kafka.topics.admin import START_AFRESH
from forceagg.kafka.topics.metadata import TopicLayout

_HANDOVER_SECONDS = 4.0
"""How long an owner that is still in the group gets to hand over, before it is fenced."""
_RESUME_SECONDS = 300
"""After a longer pause, compaction may have removed tombstones that the reader has yet to see."""


@dataclass
class PartialRestore:
    """What has been read of one partition. It outlives an error, so that no restore starts over."""

    topic_id: str | None
    position: int = 0
    live: dict[bytes, bytes] = field(default_factory=dict)
    """Each key's last value."""
    offsets_record: InRecord | None = None
    read_at: float = field(default_factory=time.monotonic)

    def add(self, records: list[InRecord], position: int) -> None:
        for record in records:
            key = record.key or b""
            if record.value is None:
                self.live.pop(key, None)
                continue
            self.live[key] = record.value
            if key == OFFSETS_KEY:
                self.offsets_record = record
        self.position = position
        self.read_at = time.monotonic()


class Restored(NamedTuple):
    task: Task
    offsets: Offsets
    """The input offsets that were committed with its state."""
    origins: Origins
    changelog_end: int
    seconds: float
    finished_at: float


class Restorer:
    """Restores the partitions of one session. `probe` is a `read_uncommitted` consumer."""

    def __init__(
        self,
        context: ServiceContext,
        catalogue: Catalogue,
        layout: TopicLayout,
        probe: Consumer,
        fencer: Fencer,
        partial: dict[int, PartialRestore],
    ) -> None:
        self._context = context
        self._catalogue = catalogue
        self._partitions = layout.partitions
        self._topic_id = layout.topics[context.topics.state].id
        self._migration = Migration(context, layout, probe)
        self._partial = partial
        self._probe = probe
        self._fencer = fencer

    async def restore(self, number: int, handed_over: bool) -> Restored:
        """The steps of fencing.py. `handed_over` is true if the last owner is still in the group.

        Raises `KAFKA_ERRORS`, `StateFormatError` or `SetupError`.
        """
        topic, started = self._context.topics.state, time.monotonic()
        async with self._fencer.lock(number) as lock:
            fence_at = started + _HANDOVER_SECONDS if handed_over else started
            read = await self._read(number, fence_at)
            live, offsets_record, end = dict(read.live), read.offsets_record, read.position
            offsets, origins = changelog.unpack_offsets(offsets_record)
            live.pop(WRITER_KEY, None)
            live.pop(OFFSETS_KEY, None)
            records = [changelog.writer_record(self._fencer.writer_id)]
            layout, has_state = live.pop(LAYOUT_KEY, None), bool(live or offsets)
            if layout is None:
                records.insert(0, changelog.layout_record(self._partitions))
            else:
                check_layout(topic, layout, self._partitions)
            task = await self._load(number, live)
            if layout is None and has_state:
                cause = f"partition {number} of {topic} has lost its start"
                raise SetupError(f"{cause}, so {START_AFRESH}")
            task.order = changelog.unpack_order(offsets_record)
            task.order.state_id = self._topic_id or ""
            task.order.epoch = end
            await self._migration.run(task, offsets, origins, offsets_record)
            await lock.commit({(topic, number): records})
        del self._partial[number]
        now = time.monotonic()
        return Restored(task, offsets, origins, end, now - started, now)

    async def _read(self, number: int, fence_at: float) -> PartialRestore:
        """Read to the log's end, from where the last attempt stopped."""
        read = self._partial.get(number)
        is_recent = read is not None and time.monotonic() - read.read_at < _RESUME_SECONDS
        if read is None or not is_recent or read.topic_id != self._topic_id:
            read = self._partial[number] = PartialRestore(self._topic_id)
        async with self._context.connection.consumer(fetch_wait=FETCH_WAIT) as consumer:
            reader = LogReader(consumer, (self._context.topics.state, number), read.position)
            end = await self._end(reader)
            while True:
                records = await reader.read()
                read.add(records, reader.position)
                self._context.metrics.restored.inc(len(records))
                self._show_progress(number, max(0, end - reader.position), reader.obstacle)
                if rival := self._fencer.rival(read.live.get(WRITER_KEY)):
                    stopped = reader.position >= end or reader.at_stable_end
                    if stopped and time.monotonic() >= fence_at:
                        await self._fencer.fence(rival)
                elif reader.position >= end:
                    end = await self._end(reader)
                    if reader.position >= end:
                        return read

    async def _end(self, reader: LogReader) -> int:
        return (await self._probe.end_offsets([reader.source]))[reader.source]

    async def _load(self, number: int, live: dict[bytes, bytes]) -> Task:
        context = self._context
        task = Task(
            self._catalogue,
            context.retention,
            number,
            context.topics.has_objects,
            context.publishing.publish_interval,
        )
        for remaining in task.restore(live):
            self._show_progress(number, remaining, None)
            await asyncio.sleep(0)
        return task

    def _show_progress(self, number: int, remaining: int, obstacle: str | None) -> None:
        self._context.metrics.partitions[number].restore_remaining = remaining
        self._context.health.hold(f"partition {number}", obstacle or "restoring")
