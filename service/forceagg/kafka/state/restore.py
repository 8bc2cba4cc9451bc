"""Take a partition over: fence its last owner, and rebuild its task from the state topic."""

import asyncio
import time
from itertools import islice
from typing import NamedTuple

from forceagg.catalogue.model import Catalogue
from forceagg.contract.errors import SetupError
from forceagg.contract.records import InRecord, Offsets
from forceagg.fusion.serde import changelog
from forceagg.fusion.serde.changelog import LAYOUT_KEY, OFFSETS_KEY, WRITER_KEY, Origins
from forceagg.fusion.task import Task
from forceagg.kafka.client.consumer import Consumer
from forceagg.kafka.context import Context
from forceagg.kafka.state.changelog import FETCH_WAIT, LogReader, check_layout
from forceagg.kafka.state.fencing import Fencer
from forceagg.kafka.topics.admin import START_AFRESH

_HANDOVER_SECONDS = 4.0
"""How long an owner that is still in the group gets to hand over, before it is fenced."""
_RECORDS_PER_TURN = 5000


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
        context: Context,
        catalogue: Catalogue,
        partitions: int,
        probe: Consumer,
        fencer: Fencer,
    ) -> None:
        self._context = context
        self._catalogue = catalogue
        self._partitions = partitions
        self._probe = probe
        self._fencer = fencer

    async def restore(self, number: int, handed_over: bool) -> Restored:
        """The steps of fencing.py. `handed_over` is true if the last owner is still in the group.

        Raises `KAFKA_ERRORS`, `StateFormatError` or `SetupError`.
        """
        topic, started = self._context.topics.state, time.monotonic()
        async with self._fencer.lock(number) as lock:
            fence_at = started + _HANDOVER_SECONDS if handed_over else started
            live, offsets_record, end = await self._read(number, fence_at)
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
            await lock.commit({(topic, number): records})
        now = time.monotonic()
        return Restored(task, offsets, origins, end, now - started, now)

    async def _read(
        self, number: int, fence_at: float
    ) -> tuple[dict[bytes, bytes], InRecord | None, int]:
        """Each key's last value, the last offsets record with its headers, and the log's end."""
        live: dict[bytes, bytes] = {}
        offsets_record = None
        async with self._context.connection.consumer(fetch_wait=FETCH_WAIT) as consumer:
            reader = LogReader(consumer, (self._context.topics.state, number))
            end = await self._end(reader)
            while True:
                records = await reader.read()
                for record in records:
                    key = record.key or b""
                    if record.value is None:
                        live.pop(key, None)
                        continue
                    live[key] = record.value
                    if key == OFFSETS_KEY:
                        offsets_record = record
                self._context.metrics.restored.inc(len(records))
                self._show_progress(number, max(0, end - reader.position), reader.obstacle)
                if rival := self._fencer.rival(live.get(WRITER_KEY)):
                    stopped = reader.position >= end or reader.at_stable_end
                    if stopped and time.monotonic() >= fence_at:
                        await self._fencer.fence(rival)
                elif reader.position >= end:
                    end = await self._end(reader)
                    if reader.position >= end:
                        return live, offsets_record, end

    async def _end(self, reader: LogReader) -> int:
        return (await self._probe.end_offsets([reader.source]))[reader.source]

    async def _load(self, number: int, live: dict[bytes, bytes]) -> Task:
        context, records = self._context, iter(live.items())
        task = Task(
            self._catalogue,
            context.retention,
            number,
            context.topics.has_objects,
            context.publishing.publish_interval,
        )
        for remaining in range(len(live), 0, -_RECORDS_PER_TURN):
            self._show_progress(number, remaining, None)
            task.restore(islice(records, _RECORDS_PER_TURN))
            await asyncio.sleep(0)
        live.clear()
        task.finish_restore()
        return task

    def _show_progress(self, number: int, remaining: int, obstacle: str | None) -> None:
        self._context.metrics.partitions[number].restore_remaining = remaining
        self._context.health.hold(f"partition {number}", obstacle or "restoring")
