"""Turn a batch of records into everything that must be sent. It may run on another thread.

A report is passed on to its object's owner unread, with its key, headers and place of origin,
so that the owner can still make a faithful dead letter. Assignments are read where they land.
"""

import time
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import orjson

from forceagg.contract.errors import InputError
from forceagg.contract.events import Arrival
from forceagg.contract.text import check_size, parse_message
from forceagg.formats.reader import Reader
from forceagg.fusion.events import Census, Changes
from forceagg.fusion.partition import Partition, owner_of
from forceagg.fusion.stored import codec
from forceagg.kafka.dead_letters import Original, Outgoing, dead_letter, size_of
from forceagg.kafka.settings import Topics
from forceagg.kafka.topics import Layout

Outbox = defaultdict[tuple[str, int], list[Outgoing]]

_PASSED_ON = codec.key("report")[:-1]
_SCORING_SECONDS = 0.25
_BACKLOG_SCORING_SECONDS = 0.02
"""Under a backlog most scoring is put off, so that each run of the engine covers more changes."""
_LIGHT_RECORDS = 200
_LIGHT_BYTES = 2000
_LIGHT_MEMBERS = 64


def is_light(records: Sequence[Original], census: Census) -> bool:
    """Whether a step is sure to be short: a few small messages, and no large cluster to meet."""
    return (
        len(records) <= _LIGHT_RECORDS
        and census.largest_cluster <= _LIGHT_MEMBERS
        and all(len(record.value or b"") <= _LIGHT_BYTES for record in records)
    )


class Step(NamedTuple):
    outbox: Outbox
    changes: Changes
    census: Census
    busy: bool
    first_refusal: str | None


class Processor:
    def __init__(
        self, partition: Partition, reader: Reader, topics: Topics, layout: Layout, number: int
    ) -> None:
        self._partition, self._reader = partition, reader
        self._topics, self._layout, self._number = topics, layout, number
        self._outbox: Outbox = defaultdict(list)
        self._first_refusal: str | None = None
        self._now = 0

    def step(self, records: Sequence[Original], backlog: bool) -> Step:
        """Raises `StateFormatError` for an internal record of another release."""
        partition, topics = self._partition, self._topics
        self._now = time.time_ns() // 1000
        partition.set_clock(self._now)
        for record in records:
            if record.topic != topics.internal:
                self._take(record, record.topic == topics.reports, True)
            elif (key := record.key or b"").startswith(_PASSED_ON):
                self._take(_unwrapped(record), True, False)
            else:
                partition.receive(key, record.value or b"")
        changes = partition.settle(_BACKLOG_SCORING_SECONDS if backlog else _SCORING_SECONDS)
        outbox, self._outbox = self._outbox, defaultdict(list)
        for owner, key, value in changes.forwards:
            outbox[topics.internal, owner].append((key, value, ()))
        if changes.state:
            outbox[topics.state, self._number] = [(*own, ()) for own in changes.state.items()]
        if changes.results:
            outbox[self._own(topics.classifications)] = [
                (result.key.encode(), result.value, ()) for result in changes.results
            ]
        refusal, self._first_refusal = self._first_refusal, None
        return Step(outbox, changes, partition.census(), partition.busy, refusal)

    def _own(self, topic: str) -> tuple[str, int]:
        """So each cluster's records stay in one partition, and in order."""
        return topic, self._number % self._layout.counts[topic]

    def _take(self, message: Original, is_report: bool, first_hand: bool) -> None:
        stamped = message.timestamp is not None and message.timestamp > 0
        received = (message.timestamp or 0) * 1000 if stamped else self._now
        arrival = Arrival(received, message.offset, stamped, self._now)
        try:
            if first_hand:
                check_size(size_of(message.key, message.value, message.headers))
            if is_report:
                self._report(message, arrival)
            elif message.value is None:
                self._partition.send(self._reader.unassignment(message.key, arrival))
            else:
                for event in self._reader.assignments(parse_message(message.value), arrival):
                    self._partition.send(event)
        except InputError as error:
            self._refuse(message, "report" if is_report else "assignment", error)

    def _report(self, message: Original, arrival: Arrival) -> None:
        data, partitions = parse_message(message.value), self._layout.partitions
        subject = self._reader.subject(data)
        owner = self._number if subject is None else owner_of(subject, partitions)
        if owner == self._number:
            report = self._reader.report(data, arrival)
            if report is None:
                self._partition.pass_over("report")
                return
            if subject is None:
                owner = owner_of(report.object_id, partitions)
            if owner == self._number:
                self._partition.report(report)
                return
        self._outbox[self._topics.internal, owner].append(_wrapped(message))

    def _refuse(self, message: Original, kind: str, error: InputError) -> None:
        topic = self._topics.dead_letters
        letter = dead_letter(message, error, self._layout.max_bytes[topic])
        self._outbox[self._own(topic)].append(letter)
        self._partition.pass_over(kind, error)
        if self._first_refusal is None:
            place = f"{message.topic} partition {message.partition} offset {message.offset}"
            self._first_refusal = f"{place}: {error}"


def _wrapped(message: Original) -> Outgoing:
    key = codec.key("report", message.topic, message.partition, message.offset, message.timestamp)
    return key, message.value, [("key", message.key), *message.headers]


def _unwrapped(record: Original) -> Original:
    try:
        _, _, topic, partition, offset, timestamp = orjson.loads(record.key or b"")
        key, headers = record.headers[0][1], record.headers[1:]
    except (LookupError, ValueError) as error:
        raise codec.StateFormatError(record.key) from error
    return Original(topic, partition, offset, timestamp, key, record.value, headers)
