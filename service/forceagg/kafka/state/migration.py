"""Bring a restored task in line with the others, after its topics were copied or replaced.

A copy has new offsets, and each of its partitions may end at another moment. So the task forgets
its offsets and reads the inputs again, which counts nothing twice. It also tells the other tasks
all that it would have told them, and publishes every result again.
"""

import logging
from dataclasses import dataclass, field

from forceagg.contract.errors import SetupError
from forceagg.contract.fields import fold
from forceagg.contract.records import InRecord, Offsets, TopicPartition
from forceagg.fusion.clusters.state import Published
from forceagg.fusion.events import Identity
from forceagg.fusion.serde.changelog import Origins
from forceagg.fusion.serde.keys import owner_of
from forceagg.fusion.task import Task
from forceagg.kafka.client.consumer import Consumer
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.state.bootstrap import as_published, live_keys
from forceagg.kafka.state.changelog import FETCH_WAIT, LogReader
from forceagg.kafka.topics.admin import START_AFRESH
from forceagg.kafka.topics.metadata import TopicLayout

log = logging.getLogger(__name__)


@dataclass
class _Results:
    """What the classifications topic holds of one task's clusters."""

    last: dict[Identity, Published] = field(default_factory=dict)
    oldest_ms: int | None = None


class Migration:
    """`probe` is a `read_uncommitted` consumer."""

    def __init__(self, context: ServiceContext, layout: TopicLayout, probe: Consumer) -> None:
        self._context = context
        self._layout = layout
        self._probe = probe

    async def run(
        self, task: Task, offsets: Offsets, origins: Origins, last_commit: InRecord | None
    ) -> None:
        """Changes the first three, if need be. Raises `SetupError` if evidence would be missing."""
        topics = self._context.topics
        state_id, internal_id = (self._layout.topics[n].id for n in (topics.state, topics.internal))
        stored_state_id = origins.ids.get(topics.state)
        is_empty = last_commit is None and not task.stats().keys
        has_new_ids = stored_state_id not in (None, state_id) or (
            origins.ids.get(topics.internal) not in (None, internal_id)
        )
        # A topic that the user names may hold the results of another app id.
        if has_new_ids or (is_empty and not self._context.names.classifications_topic):
            results = await self._results(task.number)
            if has_new_ids or results.last:
                if any(task.clusters.is_behind(*one) for one in results.last.items()):
                    await self._check_inputs(task.number, results, last_commit, offsets)
                await self._reconcile(task, results)
                offsets.clear()
                if stored_state_id != state_id:
                    self._note_move(task, origins)
        if state_id is not None:
            origins.ids[topics.state] = state_id

    async def _results(self, number: int) -> _Results:
        name, results = self._context.topics.classifications, _Results()
        source = name, number % self._layout.topics[name].partitions
        if not (end := (await self._probe.end_offsets([source]))[source]):
            return results
        async with self._context.connection.consumer(fetch_wait=FETCH_WAIT) as consumer:
            async for record in LogReader(consumer, source).read_to(end):
                level, _, cluster_id = (record.key or b"").decode(errors="replace").partition("/")
                is_own = owner_of(cluster_id, self._layout.partitions) == number
                if is_own and (published := as_published(record.value)):
                    results.last[fold(level), cluster_id] = published
                    results.oldest_ms = results.oldest_ms or record.timestamp
        return results

    async def _check_inputs(
        self, number: int, results: _Results, last_commit: InRecord | None, offsets: Offsets
    ) -> None:
        """State that is behind can catch up only if every input goes back as far."""
        topics = self._context.topics
        needed_ms = max((last_commit and last_commit.timestamp) or 0, results.oldest_ms or 0)
        starts = await self._first_timestamps()
        copied = {name for name, _ in starts}
        read = {name for (name, _), offset in offsets.items() if offset and name in topics.inputs}
        if copied <= {topics.assignments}:  # The results came from reports, read yet or not.
            read |= set(topics.inputs) - {topics.assignments}
        gaps = [f"{name} is empty" for name in sorted(read - copied)]
        gaps += [
            f"partition {partition} of {name} starts later"
            for (name, partition), start in starts.items()
            if start > needed_ms
        ]
        if gaps:
            raise SetupError(
                f"partition {number} of {topics.state} is older than the results in "
                f"{topics.classifications}, and the inputs may not hold what it lacks: {gaps[0]}. "
                f"Copy the topics again, with the service stopped and the inputs included, or "
                f"{START_AFRESH}"
            )

    async def _first_timestamps(self) -> dict[TopicPartition, int]:
        """For each partition of the inputs that holds a record."""
        sources, starts = self._layout.partitions_of(self._context.topics.inputs), {}
        async with self._context.connection.consumer(fetch_wait=FETCH_WAIT) as consumer:
            for source, end in (await self._probe.end_offsets(sources)).items():
                async for first in LogReader(consumer, source).read_to(end):
                    starts[source] = first.timestamp or 0
                    break
        return starts

    async def _reconcile(self, task: Task, results: _Results) -> None:
        context, layout = self._context, self._layout
        internal = context.topics.internal, task.number
        task.order.copied_below = (await self._probe.end_offsets([internal]))[internal]
        task.reconcile(results.last)
        for key in await live_keys(
            context, self._probe, layout.partitions_of([context.topics.objects])
        ):
            level_name, _, object_id = key.decode(errors="replace").partition("/")
            if owner_of(object_id, layout.partitions) == task.number:
                task.objects.adopt((fold(level_name), object_id), level_name)

    def _note_move(self, task: Task, origins: Origins) -> None:
        topic = self._context.topics.state
        task.order.last_applied.clear()
        origins.ids.clear()
        origins.recreated = True  # The copied inputs may start later than the originals did.
        self._context.metrics.recreated.labels(topic).inc()
        log.warning(
            "partition %d of %s is a copy, or its topics were replaced. Reading the inputs again "
            "and checking every result; results are final once there is no lag",
            *(task.number, topic),
        )
