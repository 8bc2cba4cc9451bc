"""Track each task's input offsets, and the topics that those offsets refer to."""

import logging
import time
from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from forceagg.contract.records import Offsets, OutRecord, TopicPartition
from forceagg.fusion.serde.changelog import Origins, offsets_record
from forceagg.fusion.serde.event_order import EventOrder
from forceagg.fusion.task import Task
from forceagg.kafka.client.producer import GroupOffsets
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.runtime.consumer import InputConsumer
from forceagg.kafka.topics.metadata import partitions_of

log = logging.getLogger(__name__)

_GROUP_COMMIT_SECONDS = 5.0
"""The group's offsets are only a copy for lag monitors, and cost two requests each time."""
_IDLE_GROUP_COMMIT_SECONDS = 0.25


@dataclass
class _Stored:
    """What a task's offsets record holds."""

    offsets: Offsets
    origins: Origins
    order: EventOrder


class Progress(NamedTuple):
    """How far the input has been read, in the form that a checkpoint commits."""

    offsets: Offsets
    records: dict[int, OutRecord]
    """By task: a new offsets record, if it has changed."""
    group: GroupOffsets | None
    lost: Counter[str]
    recreated: list[str]


class OffsetTracker:
    """Task n reads every input partition whose number is n modulo the number of tasks."""

    def __init__(self, context: ServiceContext, partitions: int, consumer: InputConsumer) -> None:
        self._context = context
        self._partitions = partitions
        self._consumer = consumer
        self._stored: dict[int, _Stored] = {}
        self._recreated: list[str] = []
        self._group_offsets: Offsets = {}
        self._group_committed_at = 0.0

    def add_task(self, task: Task, offsets: Offsets, origins: Origins) -> None:
        self._stored[task.number] = _Stored(offsets, origins, task.order)
        self._consumer.offsets.update(offsets)

    def remove_task(self, number: int) -> None:
        del self._stored[number]
        for source in self.of_task(number, self._consumer.offsets):
            del self._consumer.offsets[source]

    def of_task(self, number: int, values: Offsets) -> Offsets:
        return {at: value for at, value in values.items() if at[1] % self._partitions == number}

    def sources(self) -> list[TopicPartition]:
        """The partitions that the running tasks must read."""
        topics = self._context.topics
        every = partitions_of(self._context.metadata.topics, (topics.internal, *topics.inputs))
        return [source for source in every if source[1] % self._partitions in self._stored]

    def check_topic_ids(self, task: Task) -> None:
        """Deal with each topic that has been recreated since the task last used it."""
        topics, stored = self._context.topics, self._stored[task.number]
        for name in (*topics.inputs, topics.internal, topics.classifications, topics.objects):
            topic = self._context.metadata.topics.get(name)
            earlier = stored.origins.ids.get(name)
            if topic is None or topic.id is None or topic.id == earlier:
                continue
            stored.origins.ids[name] = topic.id
            stored.offsets = {}  # So that the next checkpoint writes the record.
            if earlier is None:
                continue
            if name == topics.classifications:
                task.clusters.republish()
                remedy = "Publishing every result again."
            elif name == topics.objects:
                task.objects.resend_all()
                remedy = "Publishing every object again."
            elif name == topics.internal:
                remedy = "Reading the inputs again, and checking every result."  # See migration.py.
            else:
                stored.origins.recreated = True
                sources = self.of_task(task.number, self._consumer.offsets)
                self._consumer.rewind([source for source in sources if source[0] == name])
                remedy = "Reading it from its start; what was still unread in the old one is lost."
            if task.number == 0:
                self._recreated.append(name)
                log.error("%s was deleted and made anew. %s", name, remedy)

    def needs_commit(self) -> bool:
        """Whether there is something to commit even if the tasks are idle."""
        has_news = bool(self._consumer.lost or self._recreated)
        return has_news or self._group_is_due(_IDLE_GROUP_COMMIT_SECONDS)

    def take_progress(self, has_input: bool, handing_over: bool) -> Progress:
        """The caller must commit it, or end the session."""
        offsets, records = dict(self._consumer.offsets), {}
        for number, stored in self._stored.items():
            if (own := self.of_task(number, offsets)) != stored.offsets:
                records[number] = offsets_record(own, stored.origins, stored.order)
                stored.offsets = own
        interval = _GROUP_COMMIT_SECONDS if has_input else _IDLE_GROUP_COMMIT_SECONDS
        is_due = self._group_is_due(0 if handing_over else interval)
        group = self._take_group_offsets(offsets) if is_due else None
        lost, self._consumer.lost = self._consumer.lost, Counter()
        recreated, self._recreated = self._recreated, []
        return Progress(offsets, records, group, lost, recreated)

    def _group_is_due(self, interval: float) -> bool:
        has_changed = self._consumer.offsets != self._group_offsets
        return has_changed and time.monotonic() - self._group_committed_at > interval

    def _take_group_offsets(self, offsets: Offsets) -> GroupOffsets:
        """Each carries its task's origins, which is all that remains if the state is deleted."""
        self._group_offsets = offsets
        self._group_committed_at = time.monotonic()
        entries = {
            source: (offsets[source], stored.origins.pack().decode())
            for source in self._consumer.sources
            if (stored := self._stored.get(source[1] % self._partitions))
        }
        return GroupOffsets(self._context.names.app_id, entries)
