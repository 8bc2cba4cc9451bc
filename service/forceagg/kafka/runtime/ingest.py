"""Turn records into events, and what comes of those into everything that must be sent.

A report whose object lives on another instance is passed on unread, with its key, headers and
place of origin, so that the owner can still make a faithful dead letter. Assignments are read
where they land.
"""

import json
import time
from collections.abc import Iterable
from typing import NamedTuple

import orjson

from forceagg.contract.errors import InputError
from forceagg.contract.events import Arrival, Input, Report
from forceagg.formats.envelopes import Message, unwrap
from forceagg.formats.json_text import check_size
from forceagg.formats.reader import Reader
from forceagg.formats.values import Warnings
from forceagg.fusion.events import Changes
from forceagg.fusion.scheduler import Scheduler, owner_of
from forceagg.fusion.serde import changelog as codec
from forceagg.fusion.task import Task
from forceagg.kafka.client.producer import Outbox, Target
from forceagg.kafka.runtime.dead_letters import InRecord, OutRecord, dead_letter, size_of
from forceagg.kafka.settings import Topics
from forceagg.kafka.topics.admin import TopicLayout

_PASSED_ON = codec.key("report")[:-1]


class Step(NamedTuple):
    outbox: Outbox
    changes: dict[int, Changes]
    first_refusal: str | None


class Processor:
    def __init__(
        self, share: Scheduler, reader: Reader, topics: Topics, layout: TopicLayout
    ) -> None:
        self._share, self._reader, self._topics, self._layout = share, reader, topics, layout
        self._outbox = Outbox()
        self._first_refusal: str | None = None

    def take(self, records: Iterable[InRecord]) -> None:
        """Raises `StateFormatError` for an internal record of another release."""
        share, internal, now = self._share, self._topics.internal, time.time_ns() // 1000
        share.set_clock(now)
        for record in records:
            partition = share.partitions[record.partition % share.size]
            if record.topic != internal:
                self._take(record, partition, now, True)
            elif (key := record.key or b"").startswith(_PASSED_ON):
                self._take(_unwrapped(record), partition, now, False)
            else:
                share.receive(partition, key, record.value or b"")

    def collect(self) -> Step:
        topics, collected = self._topics, self._share.collect()
        outbox, self._outbox = self._outbox, Outbox()
        for number, changes in collected.items():
            for owner, key, value in changes.forwards:
                outbox[topics.internal, owner].append((key, value, ()))
            if changes.state:
                outbox[topics.state, number] = [
                    (key, value, ()) for key, value in changes.state.items()
                ]
            if changes.latest:
                records = [(result.key.encode(), result.value, ()) for result in changes.results]
                outbox[self._target(topics.classifications, number)] += records
        refusal, self._first_refusal = self._first_refusal, None
        return Step(outbox, collected, refusal)

    def _target(self, topic: str, number: int) -> Target:
        """So each cluster's records stay in one partition, and in order."""
        return topic, number % self._layout.topics[topic].partitions

    def _take(self, record: InRecord, partition: Task, now: int, first_hand: bool) -> None:
        timestamp, value = record.timestamp, record.value
        if timestamp is not None and timestamp > 0:
            arrival = Arrival(timestamp * 1000, record.offset, True, now)
        else:
            arrival = Arrival(now, record.offset, False, now)
        is_assignment = record.topic == self._topics.assignments
        try:
            if first_hand:
                check_size(size_of(record.key, value, record.headers))
            if is_assignment and value is None:
                self._share.take(self._reader.unassignment(record.key, arrival), partition)
                return
        except InputError as error:
            self._refuse(record, partition, error)
            return
        messages = unwrap(value)
        if not messages:
            partition.out.outcomes[self._kind(record), "skipped"] += 1
        for message in messages:
            if isinstance(message, InputError):
                self._refuse(record, partition, message)
                continue
            original = record if len(messages) == 1 else _alone(record, message)
            try:
                if is_assignment:
                    self._assignment(original, message, arrival, partition, first_hand)
                else:
                    self._report(original, message, arrival, partition)
            except InputError as error:
                self._refuse(original, partition, error)

    def _report(
        self, record: InRecord, message: Message, arrival: Arrival, partition: Task
    ) -> None:
        share = self._share
        notes: Warnings = []
        whole = share.direct and len(share.partitions) == share.size
        subject = None if whole else self._reader.subject(message)
        if subject is not None and self._owner(record, subject, partition) is None:
            return
        events = self._reader.read(message, arrival, notes, False)
        if not events:
            partition.out.outcomes["report", "skipped"] += 1
        elif isinstance(report := events[0], Report):
            if (owner := self._owner(record, report.object_id, partition)) is None:
                return
            partition = owner
        self._apply(events, notes, partition)

    def _assignment(
        self,
        record: InRecord,
        message: Message,
        arrival: Arrival,
        partition: Task,
        first_hand: bool,
    ) -> None:
        """Of one that holds a report too, only that part is left for the object's owner."""
        notes: Warnings = []
        events = self._reader.read(message, arrival, notes, True)
        if first_hand:
            self._apply(
                [event for event in events if not isinstance(event, Report)], notes, partition
            )
        report = events[0]
        if isinstance(report, Report) and (
            owner := self._owner(record, report.object_id, partition)
        ):
            self._share.take(report, owner)

    def _owner(self, record: InRecord, object_id: str, partition: Task) -> Task | None:
        """None if it is out of reach; the record is then passed on."""
        number = owner_of(object_id, self._share.size)
        owner = self._share.reach(partition, number)
        if owner is None:
            self._outbox[self._topics.internal, number].append(_wrapped(record))
        return owner

    def _apply(self, events: Iterable[Input], notes: Warnings, partition: Task) -> None:
        for event in events:
            self._share.take(event, partition)
        if notes:
            partition.out.doubts.update(notes)

    def _kind(self, record: InRecord) -> str:
        return "assignment" if record.topic == self._topics.assignments else "report"

    def _refuse(self, record: InRecord, partition: Task, error: InputError) -> None:
        topic = self._topics.dead_letters
        letter = dead_letter(record, error, self._layout.max_bytes[topic])
        self._outbox[self._target(topic, partition.number)].append(letter)
        partition.out.refuse(self._kind(record), error)
        if self._first_refusal is None:
            place = f"{record.topic} partition {record.partition} offset {record.offset}"
            self._first_refusal = f"{place}: {error}"


def _alone(record: InRecord, message: Message) -> InRecord:
    """One of a record's several messages, as if it had come by itself."""
    value = json.dumps(message, separators=(",", ":"), ensure_ascii=False).encode(
        errors="backslashreplace"
    )
    place = record.topic, record.partition, record.offset, record.timestamp
    return InRecord(*place, record.key, value, record.headers)


def _wrapped(record: InRecord) -> OutRecord:
    key = codec.report_key(record.topic, record.partition, record.offset, record.timestamp)
    return key, record.value, [("key", record.key), *record.headers]


def _unwrapped(record: InRecord) -> InRecord:
    try:
        _, _, topic, partition, offset, timestamp = orjson.loads(record.key or b"")
        (_, key), *headers = record.headers
    except (LookupError, ValueError) as error:
        raise codec.StateFormatError(record.key) from error
    return InRecord(topic, partition, offset, timestamp, key, record.value, headers)
