"""The one path from records to events, for the service, `replay` and the tests.

A message means the same whichever topic or file it is in, and however it is batched in records.

Upstream partitioning is not trusted, so events are routed by the ids in the message. A message
with a report is forwarded whole to its object's task, because only that task can tell whether
the report passes the limit on focal elements, and a dead letter needs the original record.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from forceagg.contract.errors import InputError
from forceagg.contract.events import (
    Arrival,
    Input,
    MembershipSnapshot,
    PositionUpdate,
    Report,
    SensorEvent,
    TimeSource,
)
from forceagg.contract.inputs import SPLIT_HEADER
from forceagg.contract.records import InRecord, SplitMessage, size_of
from forceagg.contract.unexpected import as_refusal
from forceagg.formats.envelopes.unwrapping import Content, Message
from forceagg.formats.readers.native import PartlyRefused
from forceagg.formats.readers.reader import Reader, Readers
from forceagg.formats.values.json_text import check_size, dump_json, parse_json
from forceagg.formats.values.parsing import Warnings
from forceagg.fusion.changes import Refusal
from forceagg.fusion.events import Event
from forceagg.fusion.router import Router
from forceagg.fusion.serde import repartition
from forceagg.fusion.serde.keys import StateFormatError
from forceagg.fusion.task import Task, TaskSet
from forceagg.fusion.timers import FeedClock

_STAGE_RECORDS = 100
"""More would not stay in the processor's cache from one stage to the next."""
_FORWARDING_BYTES = 4096
"""What a forwarded message may have beyond the limit, for its origin and its mapping."""


class SpecialTopics(NamedTuple):
    """The names of the two topics whose records get special treatment. Files have neither."""

    assignments: str | None = None
    """Here a null value unassigns the object that the key names."""
    internal: str | None = None


@dataclass(slots=True)
class _Item:
    """One message on its way through the stages, with the task that read its record."""

    record: InRecord
    task: Task
    reader: Reader
    message: Message | None = None
    event: Event | None = None
    """In place of a message: an internal record's event, or a null record's."""
    error: InputError | None = None
    """If it is `PartlyRefused`, there are `events` too."""
    forward_to: int | None = None
    events: list[Input] = field(default_factory=list)
    warnings: Warnings = field(default_factory=list)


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
        readers: Readers,
        topics: SpecialTopics,
        feed_clock: FeedClock | None = None,
        screen: Callable[[list[Input]], list[Input]] | None = None,
    ) -> None:
        self._tasks = tasks
        self._router = router
        self._readers = readers
        self._topics = topics
        self._feed_clock = feed_clock
        self._screen = screen

    def ingest(self, records: Sequence[InRecord], now: int) -> None:
        """`now` is the wall clock. Raises `StateFormatError` for an unreadable internal record.

        Each stage is done for many records before the next, which is quicker. That cannot be
        with a feed clock, because a message with no time takes that of the ones before it.
        """
        if self._feed_clock is not None:
            self._apply(self._read(self._unwrap(records, now), now))
            return
        self._tasks.advance_clock(now)
        for start in range(0, len(records), _STAGE_RECORDS):
            items = list(self._unwrap(records[start : start + _STAGE_RECORDS], now))
            self._apply(list(self._read(items, now)))

    def _apply(self, items: Iterable[_Item]) -> None:
        for item in items:
            if item.error is not None:
                self._refuse(item.record, item.task, item.error)
                if item.events:
                    self._apply_message(item)
            elif item.event is not None:
                self._apply_event(item, item.event)
            elif item.forward_to is not None:
                self._forward(item, item.forward_to)
            else:
                self._apply_message(item)

    def _unwrap(self, records: Iterable[InRecord], now: int) -> Iterator[_Item]:
        tasks, topics = self._tasks, self._topics
        for record in records:
            task = tasks.by_number[record.partition % tasks.partitions]
            reader = self._readers.default
            try:
                if record.topic == topics.internal:
                    content = repartition.decode(record, task.codec)
                    if not isinstance(content, InRecord):
                        if (event := task.order.admit(record, content)) is not None:
                            yield _Item(record, task, reader, event=event)
                        continue
                    record = content
                else:
                    check_size(size_of(record.key, record.value, record.headers))
                reader = self._readers.for_record(record)
                if record.value is None and record.topic == topics.assignments:
                    event = reader.unassignment(record.key, self._arrival(record, now))
                    yield _Item(record, task, reader, event=event)
                    continue
                warnings = Warnings()
                messages = reader.split(_content_of(record), warnings)
            except StateFormatError:
                raise
            except Exception as error:
                yield _Item(record, task, reader, error=as_refusal(error))
                continue
            if warnings:
                task.changes.warnings.update(warnings)
            if not messages:
                task.changes.outcomes[self._kind(record), "skipped"] += 1
            for index, message in enumerate(messages):
                if isinstance(message, InputError):
                    yield _Item(record, task, reader, error=message)
                elif len(messages) == 1:
                    yield _Item(record, task, reader, message)
                else:
                    offset = record.offset + index / len(messages)
                    single = record._replace(offset=offset, value=None, row=SplitMessage(message))
                    yield _Item(single, task, reader, message)

    def _read(self, items: Iterable[_Item], now: int) -> Iterator[_Item]:
        """A message for another instance is left unread, if its object shows without reading."""
        may_forward = not self._router.all_local
        for item in items:
            message, record = item.message, item.record
            if message is not None:
                try:
                    if may_forward and record.topic != self._topics.assignments:
                        object_id = item.reader.peek_object_id(message)
                        item.forward_to = self._remote_owner(object_id, item.task)
                    if item.forward_to is None:
                        arrival = self._arrival(record, now)
                        item.events = item.reader.read(message, arrival, item.warnings)
                except PartlyRefused as error:
                    item.error = error
                    item.events = error.events
                except Exception as error:
                    item.error = as_refusal(error)
            yield item

    def _remote_owner(self, object_id: str | None, task: Task) -> int | None:
        if object_id is None:
            return None
        number = self._tasks.owner_of(object_id)
        return None if self._router.local_task(number, task) else number

    def _apply_event(self, item: _Item, event: Event) -> None:
        if item.record.topic == self._topics.internal:
            item.task.apply(event, self._tasks.now, item.record.value)
        else:
            self._router.route(event, item.task)

    def _apply_message(self, item: _Item) -> None:
        task, events = item.task, item.events
        if not events:
            task.changes.outcomes["report", "skipped"] += 1
        if self._screen is not None:
            events = self._screen(events)
        if events and self._feed_clock is not None:
            self._observe_time(self._feed_clock, events[0], item.message)
        owner = None
        for event in events:
            if isinstance(event, Report):
                number = self._tasks.owner_of(event.object_id)
                if owner := self._router.local_task(number, task):
                    self._add_report(event, item.record, owner)
                    continue
                self._forward(item, number)
                if item.record.topic != self._topics.assignments:
                    return
                # From this topic, an owner that runs version 0.1 applies only the report. So the
                # other events are sent as well. Applying them twice changes nothing.
                item.warnings.clear()
            elif owner is not None and not isinstance(event, MembershipSnapshot):
                owner.objects.apply(event, self._tasks.now)  # It is about the report's object.
            else:
                self._router.route(event, task)
                if isinstance(event, SensorEvent) and event is events[0]:
                    task.changes.outcomes["report", "applied"] += 1
        if item.warnings:
            task.changes.warnings.update(item.warnings)

    def _add_report(self, report: Report, record: InRecord, owner: Task) -> None:
        """If the report is refused here, its message's position and cluster still count."""
        try:
            owner.objects.add_report(report, self._tasks.now)
        except InputError as error:
            self._refuse(record, owner, error)

    def _forward(self, item: _Item, number: int) -> None:
        spec = None if item.reader is self._readers.default else item.reader.spec
        forwarded = repartition.forwarded(_with_value(item.record), spec)
        try:
            check_size(size_of(*forwarded) - _FORWARDING_BYTES)
        except InputError as error:
            self._refuse(item.record, item.task, error)
        else:
            item.task.changes.repartition.append((number, forwarded))

    def _arrival(self, record: InRecord, now: int) -> Arrival:
        if record.timestamp is not None and record.timestamp > 0:
            return Arrival(record.timestamp * 1000, record.offset, TimeSource.RECORD, now)
        present = (self._feed_clock and self._feed_clock.time) or now
        return Arrival(present, record.offset, TimeSource.NONE, now)

    def _observe_time(self, clock: FeedClock, event: Input, message: object) -> None:
        if (time := time_of(event)) is not None:
            clock.observe(time, message)
            self._tasks.advance_clock(clock.time)

    def _kind(self, record: InRecord) -> str:
        return "assignment" if record.topic == self._topics.assignments else "report"

    def _refuse(self, record: InRecord, task: Task, error: InputError) -> None:
        task.changes.outcomes[self._kind(record), "refused"] += 1
        task.changes.refusals.append(Refusal(_with_value(record), error))


def time_of(event: Input) -> int | None:
    """The time that its message states, if it is about an object or a cluster."""
    if isinstance(event, SensorEvent):
        return None
    if isinstance(event, PositionUpdate):
        return event.fix.time if event.fix.dated else None
    return event.version.date


def _content_of(record: InRecord) -> Content | None:
    if record.row is not None:
        return record.row
    is_split = record.headers and record.value and SPLIT_HEADER in dict(record.headers)
    if is_split and isinstance(fields := parse_json(record.value or b""), dict):
        return SplitMessage(fields)
    return record.value


def _with_value(record: InRecord) -> InRecord:
    """Encode one message out of a record of several, as if it had come by itself."""
    if not isinstance(record.row, SplitMessage):
        return record
    headers = [*record.headers, (SPLIT_HEADER, b"")]
    return record._replace(value=dump_json(record.row.fields), headers=headers, row=None)
