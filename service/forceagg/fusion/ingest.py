"""The one path from records to observations, for the service, `replay` and the tests.

A message means the same whichever topic or file it is in, and however it is batched in records.
Upstream partitioning is not trusted, so each message is read once, where it arrives, and what it
says is routed by the ids in it.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from forceagg.contract.errors import InputError
from forceagg.contract.events import Arrival, Input, Observation, SensorEvent, TimeSource
from forceagg.contract.inputs import SPLIT_HEADER
from forceagg.contract.records import InRecord, SplitMessage, size_of
from forceagg.contract.unexpected import as_refusal
from forceagg.formats.envelopes.unwrapping import Content, Message
from forceagg.formats.readers.native import PartlyRefused
from forceagg.formats.readers.reader import Reader, Readers
from forceagg.formats.values.json_text import check_size, parse_json
from forceagg.formats.values.parsing import Warnings
from forceagg.fusion.router import Router
from forceagg.fusion.serde import repartition
from forceagg.fusion.task import Task, TaskSet
from forceagg.fusion.timers import FeedClock

_RECORD, _NONE = TimeSource.RECORD, TimeSource.NONE


class SpecialTopics(NamedTuple):
    """The names of the two topics whose records get special treatment. Files have neither."""

    assignments: str | None = None
    """Here a null value unassigns the object that the key names."""
    internal: str | None = None


class Ingestor:
    """Reads batches of records, and applies what they say to the tasks.

    A refused message goes to its task's `changes.refusals`, and costs no other message anything.
    With a `feed_clock`, evidence expires by the times in the messages, not by the wall clock.
    `screen` sees what each message says just before it is applied, and may leave some out.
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

    def ingest(self, records: Iterable[InRecord], now: int) -> None:
        """`now` is the wall clock. Raises `StateFormatError` for an unreadable internal record."""
        tasks, internal = self._tasks, self._topics.internal
        if self._feed_clock is None:
            tasks.advance_clock(now)
        for record in records:
            task = tasks.by_number[record.partition % tasks.partitions]
            if record.topic == internal:
                self._take_internal(record, task, now)
            else:
                self._take_input(record, task, now)

    def _take_internal(self, record: InRecord, task: Task, now: int) -> None:
        content, origin = repartition.decode(record, task.codec)
        if isinstance(content, InRecord):
            self._take_input(content, task, now)
        elif (event := task.order.admit(record, content)) is None:
            return
        elif isinstance(event, SensorEvent):
            task.apply(event, self._tasks.now)
        else:
            self._router.route(event, task, origin)

    def _take_input(self, record: InRecord, task: Task, now: int) -> None:
        warnings = Warnings()
        messages: list[Message | InputError] = []
        said: list[Input] = []
        try:
            check_size(size_of(record.key, record.value, record.headers))
            reader = self._readers.for_record(record)
            if record.value is None and record.topic == self._topics.assignments:
                said = [reader.unassignment(record.key, self._arrival(record, now))]
            else:
                messages = reader.split(_content_of(record), warnings)
        except Exception as error:
            self._refuse(record, task, as_refusal(error))
            return
        if not messages:
            self._apply(said, record, task, None)
        for index, message in enumerate(messages):
            if isinstance(message, InputError):
                self._refuse(record, task, message)
            elif len(messages) == 1:
                self._take_message(message, record, task, reader, now, warnings)
            else:
                offset = record.offset + index / len(messages)
                single = record._replace(offset=offset, value=None, row=SplitMessage(message))
                self._take_message(message, single, task, reader, now, warnings)
        if warnings:
            task.changes.warnings.update(warnings)

    def _take_message(
        self,
        message: Message,
        record: InRecord,
        task: Task,
        reader: Reader,
        now: int,
        warnings: Warnings,
    ) -> None:
        found = Warnings()
        try:
            said = reader.read(message, self._arrival(record, now), found)
        except PartlyRefused as error:
            self._refuse(record, task, error)
            said = [error.rest]
        except InputError as error:
            self._refuse(record, task, error)
            return
        warnings += found
        self._apply(said, record, task, message)

    def _apply(self, said: list[Input], record: InRecord, task: Task, message: object) -> None:
        if not said:
            task.changes.outcomes["report" if message else self._kind(record), "skipped"] += 1
            return
        if isinstance(said[0], SensorEvent):
            task.changes.outcomes["report", "applied"] += 1
        if self._screen is not None:
            said = self._screen(said)
        if self._feed_clock is not None and said and (time := time_of(said[0])) is not None:
            self._feed_clock.observe(time, message)
            self._tasks.advance_clock(self._feed_clock.time)
        for part in said:
            self._router.route(part, task, record)

    def _arrival(self, record: InRecord, now: int) -> Arrival:
        if record.timestamp is not None and record.timestamp > 0:
            return Arrival(record.timestamp * 1000, record.offset, _RECORD, now)
        present = (self._feed_clock and self._feed_clock.time) or now
        return Arrival(present, record.offset, _NONE, now)

    def _kind(self, record: InRecord) -> str:
        return "assignment" if record.topic == self._topics.assignments else "report"

    def _refuse(self, record: InRecord, task: Task, error: InputError) -> None:
        task.changes.refuse(record, error, self._kind(record))


def time_of(said: Input) -> int | None:
    """The time that its message states, if it is about an object or a cluster."""
    if isinstance(said, SensorEvent):
        return None
    if isinstance(said, Observation) and said.assigned and not (said.report_id or said.place):
        return said.assigned.date
    return said.version.date


def _content_of(record: InRecord) -> Content | None:
    if record.row is not None:
        return record.row
    is_split = record.headers and record.value and SPLIT_HEADER in dict(record.headers)
    if is_split and isinstance(fields := parse_json(record.value or b""), dict):
        return SplitMessage(fields)
    return record.value
