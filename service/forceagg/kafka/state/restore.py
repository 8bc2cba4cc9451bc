"""Take a partition over, so that no earlier owner can commit to it again.

Each partition has a transactional id of its own, its lock. Its state names a second id, that of
the writer which holds it. A writer's id is new, and is opened once, before any claim.

1. Open the lock. That fences every other claim that is under way.
2. Read the state to its end. If it names a writer, fence that one, and read on to the new end.
3. Commit our writer's name under the lock.

If 3 commits, nobody has opened the lock since 1. So whoever comes next finds our name, and
fences us. A writer that is told to let go deletes its name, and so keeps its other partitions.
"""

import asyncio
import time
from itertools import islice
from typing import Any, NamedTuple

import orjson

from forceagg.catalogue.model import Catalogue
from forceagg.contract.errors import SetupError
from forceagg.fusion.serde import changelog as codec
from forceagg.fusion.task import Task
from forceagg.kafka.client.producer import commit, transactional
from forceagg.kafka.context import Context
from forceagg.kafka.runtime.dead_letters import OutRecord
from forceagg.kafka.state import changelog as state
from forceagg.kafka.topics.admin import START_AFRESH, TopicLayout

_HANDOVER_SECONDS = 4.0
"""How long an owner that is still in the group gets to let go."""
_RESTORE_CHUNK = 5000


class Claimed(NamedTuple):
    partition: Task
    offsets: state.Offsets
    origins: state.Origins
    end: int
    """Of its state's log."""
    seconds: float
    done_at: float


class Claimer:
    """`probe` is a `read_uncommitted` consumer."""

    def __init__(
        self,
        context: Context,
        catalogue: Catalogue,
        layout: TopicLayout,
        probe: Any,
        writer_id: str,
    ) -> None:
        self._context, self._catalogue, self._layout, self._probe = (
            context,
            catalogue,
            layout,
            probe,
        )
        self._name = codec.pack(writer_id)
        self._harmless = {None, self._name}
        """Writers that need no fencing."""
        self._fencing = asyncio.Lock()

    async def claim(self, number: int, handed_over: bool) -> Claimed:
        """`handed_over` if its last owner is still in the group."""
        context, started = self._context, time.monotonic()
        topic, partitions = context.topics.state, self._layout.partitions
        async with transactional(context.connection, f"{context.names.app_id}.{number}") as lock:
            grace = started + _HANDOVER_SECONDS * handed_over
            live, offsets_record, end = await self._read(number, grace)
            live.pop(state.WRITER_KEY, None)
            live.pop(state.OFFSETS_KEY, None)
            stored_layout = live.pop(state.LAYOUT_KEY, None)
            records: list[OutRecord] = [(state.WRITER_KEY, self._name, ())]
            if stored_layout is not None:
                state.check_layout(topic, stored_layout, partitions)
            else:
                records.insert(0, (state.LAYOUT_KEY, codec.pack(partitions), ()))
            partition = Task(self._catalogue, context.retention, number)
            offsets, origins = state.unpack_offsets(offsets_record)
            held = len(live)
            await self._load(partition, live)
            if stored_layout is None and (held or offsets):
                raise SetupError(
                    f"partition {number} of {topic} has lost its start, so {START_AFRESH}"
                )
            await commit(lock, {(topic, number): records})
        return Claimed(
            partition, offsets, origins, end, time.monotonic() - started, time.monotonic()
        )

    async def _read(self, number: int, grace: float) -> tuple[dict[bytes, bytes], Any, int]:
        """The live values, the whole record of the offsets, and the end."""
        context, live, offsets_record = self._context, dict[bytes, bytes](), None
        async with context.connection.consumer(fetch_max_wait_ms=50) as consumer:
            log = state.LogReader(consumer, context.topics.state, number)
            end = await self._end(log)
            while True:
                records = await log.read()
                for record in records:
                    key = record.key
                    if record.value is None:
                        live.pop(key, None)
                        continue
                    live[key] = record.value
                    if key == state.OFFSETS_KEY:
                        offsets_record = record
                context.metrics.restored.inc(len(records))
                self._progress(number, max(0, end - log.position), log.obstacle)
                writer = live.get(state.WRITER_KEY)
                if writer not in self._harmless:
                    if (
                        writer
                        and (log.position >= end or log.at_stable_end)
                        and time.monotonic() >= grace
                    ):
                        await self._fence(writer)
                elif log.position >= end and log.position >= (end := await self._end(log)):
                    return live, offsets_record, end

    async def _end(self, log: state.LogReader) -> int:
        return (await state.ends_of(self._probe, [log.source]))[log.source]

    async def _fence(self, writer: bytes) -> None:
        try:
            (name,) = orjson.loads(writer)
        except (TypeError, ValueError) as error:
            raise codec.StateFormatError(state.WRITER_KEY) from error
        async with self._fencing:
            if writer not in self._harmless:
                async with transactional(self._context.connection, name):
                    self._harmless.add(writer)

    async def _load(self, partition: Task, live: dict[bytes, bytes]) -> None:
        records = iter(live.items())
        for remaining in range(len(live), 0, -_RESTORE_CHUNK):
            self._progress(partition.number, remaining, None)
            partition.restore(islice(records, _RESTORE_CHUNK))
            await asyncio.sleep(0)
        live.clear()
        partition.finish_restore()

    def _progress(self, number: int, remaining: int, obstacle: str | None) -> None:
        self._context.metrics.partitions[number].restore_remaining = remaining
        self._context.health.hold(f"partition {number}", obstacle or "restoring")
