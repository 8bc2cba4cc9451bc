"""The one path from records to events, for the service, `replay` and the tests.

A message means the same whichever topic or file it is in, and however it is batched in records.

Upstream partitioning is not trusted, so events are routed by the ids in the message. A message
with a report is forwarded whole to its object's task, because only that task can tell whether
the report passes the limit on focal elements, and a dead letter needs the original record.
"""

import json
from collections.abc import Callable, Iterable
from typing import NamedTuple

from forceagg.contract.errors import InputError
from forceagg.contract.events import (
    Arrival,
    Input,
    MembershipSnapshot,
    PositionUpdate,
    Report,
    SensorPosition,
    TimeSource,
)
from forceagg.contract.records import InRecord, size_of
from forceagg.formats.envelopes import Message, unwrap
from forceagg.formats.json_text import check_size
from forceagg.formats.reader import Reader
from forceagg.formats.values import Warnings
from forceagg.fusion.changes import Refusal
from forceagg.fusion.router import Router
from forceagg.fusion.serde import repartition
from forceagg.fusion.task import Task, TaskSet
from forceagg.fusion.timers import FeedClock


class SpecialTopics(NamedTuple):
    """The names of the two topics whose records get special treatment. Files have neither."""

    assignments: str | None = None
    """Here a null value unassigns the object that the key names."""
    internal: str | None = None


class Ingestor:
    """Reads batches of records, and applies their events to the tasks.

    A refused message goes to its task's `changes.refusals`, and costs no other message anything.
    With a `feed_clock`, evidence expires by the times in the messages, not by the wall clock.
    `screen` sees each message's events just before they are applied, and may leave some out.
    """

    def __init__(
        self,
        tasks: TaskSet,
        router: Router,
        reader: Reader,
        topics: SpecialTopics,
        feed_clock: FeedClock | None = None,
        screen: Callable[[list[Input]], list[Input]] | None = None,
    ) -> None:
        self._tasks = tasks
        self._router = router
        self._reader = reader
        self._topics = topics
        self._feed_clock = feed_clock
        self._screen = screen

    def ingest(self, records: Iterable[InRecord], now: int) -> None:
        """`now` is the wall clock. Raises `StateFormatError` for an unreadable internal record."""
        tasks = self._tasks
        if self._feed_clock is None:
            tasks.advance_clock(now)
        for record in records:
            task = tasks.by_number[record.partition % tasks.partitions]
            if record.topic == self._topics.internal:
                content = repartition.decode(record, task.codec)
                if isinstance(content, InRecord):
                    self._ingest_record(content, task, now)
                else:
                    task.apply(content, tasks.now, record.value)
                continue
            try:
                check_size(size_of(record.key, record.value, record.headers))
                self._ingest_record(record, task, now)
            except InputError as error:
                self._refuse(record, task, error)

    def _ingest_record(self, record: InRecord, task: Task, now: int) -> None:
        if record.value is None and record.topic == self._topics.assignments:
            self._router.route(
                self._reader.unassignment(record.key, self._arrival(record, now)), task
            )
            return
        messages = unwrap(record.value if record.row is None else record.row)
        if not messages:
            task.changes.outcomes[self._kind(record), "skipped"] += 1
        for index, message in enumerate(messages):
            if isinstance(message, InputError):
                self._refuse(record, task, message)
                continue
            single = record
            if len(messages) > 1:
                offset = record.offset + index / len(messages)
                single = record._replace(offset=offset, value=None, row=message)
            try:
                self._ingest_message(single, message, task, now)
            except InputError as error:
                self._refuse(single, task, error)

    def _ingest_message(self, record: InRecord, message: Message, task: Task, now: int) -> None:
        on_assignments = record.topic == self._topics.assignments
        if not (self._router.all_local or on_assignments):
            object_id = self._reader.peek_object_id(message)
            if object_id is not None and self._find_or_forward(object_id, record, task) is None:
                return
        warnings: Warnings = []
        events = self._reader.read(message, self._arrival(record, now), warnings)
        if not events:
            task.changes.outcomes["report", "skipped"] += 1
        if self._screen is not None:
            events = self._screen(events)
        if events and self._feed_clock is not None:
            self._observe_time(self._feed_clock, events[0], message)
        owner = None
        for event in events:
            if owner is not None and not isinstance(event, Report | MembershipSnapshot):
                owner.apply(event, self._tasks.now)  # It is about the same object as the report.
            elif not isinstance(event, Report):
                self._router.route(event, task)
                if isinstance(event, SensorPosition):
                    task.changes.outcomes["report", "applied"] += 1
            elif owner := self._find_or_forward(event.object_id, record, task):
                self._add_report(event, record, owner)
            elif on_assignments:
                # From this topic, an owner that runs version 0.1 applies only the report. So the
                # other events are sent as well. Applying them twice changes nothing.
                warnings.clear()
            else:
                return
        if warnings:
            task.changes.warnings.update(warnings)

    def _add_report(self, report: Report, record: InRecord, owner: Task) -> None:
        """If the report is refused here, its message's position and cluster still count."""
        try:
            owner.objects.add_report(report, self._tasks.now)
        except InputError as error:
            self._refuse(record, owner, error)

    def _find_or_forward(self, object_id: str, record: InRecord, task: Task) -> Task | None:
        """The object's task if it is local. Otherwise the record is forwarded to it."""
        number = self._tasks.owner_of(object_id)
        owner = self._router.local_task(number, task)
        if owner is None:
            task.changes.repartition.append((number, repartition.forwarded(_with_value(record))))
        return owner

    def _arrival(self, record: InRecord, now: int) -> Arrival:
        if record.timestamp is not None and record.timestamp > 0:
            return Arrival(record.timestamp * 1000, record.offset, TimeSource.RECORD, now)
        present = (self._feed_clock and self._feed_clock.time) or now
        return Arrival(present, record.offset, TimeSource.NONE, now)

    def _observe_time(self, clock: FeedClock, event: Input, message: Message) -> None:
        if isinstance(event, SensorPosition):
            return
        if isinstance(event, PositionUpdate):
            time = event.fix.time if event.fix.dated else None
        else:
            time = event.version.date
        if time is not None:
            clock.observe(time, message)
            self._tasks.advance_clock(clock.time)

    def _kind(self, record: InRecord) -> str:
        return "assignment" if record.topic == self._topics.assignments else "report"

    def _refuse(self, record: InRecord, task: Task, error: InputError) -> None:
        task.changes.outcomes[self._kind(record), "refused"] += 1
        task.changes.refusals.append(Refusal(_with_value(record), error))


def _with_value(record: InRecord) -> InRecord:
    """Encode one message out of a record of several, as if it had come by itself."""
    if not isinstance(record.row, dict):
        return record
    text = json.dumps(record.row, separators=(",", ":"), ensure_ascii=False)
    return record._replace(value=text.encode(errors="backslashreplace"), row=None)
