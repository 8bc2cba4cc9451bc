"""How far each held partition has read, in which topics, and the commit of that with its work."""

import logging
import time
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from forceagg.fusion.task import Task
from forceagg.kafka.client.producer import GroupOffsets, Target, commit
from forceagg.kafka.context import Context
from forceagg.kafka.runtime.consumer import InputConsumer
from forceagg.kafka.runtime.ingest import Step
from forceagg.kafka.state import changelog as state
from forceagg.kafka.state.restore import Claimed
from forceagg.kafka.topics.admin import TopicLayout, TopicsChangedError

log = logging.getLogger(__name__)

_SHOW_SECONDS = 5.0
"""The group's offsets serve only outside lag monitors, and cost two requests each time."""
_IDLE_SHOW_SECONDS = 0.25
_LOG_SECONDS = 1.0
_DOUBT_LOG_SECONDS = 60.0


@dataclass
class _Account:
    origins: state.Origins
    committed: state.Offsets = field(default_factory=dict)


@dataclass
class Entry:
    """One transaction, ready to be sent."""

    step: Step
    offsets: state.Offsets
    shown: GroupOffsets | None
    lost: Counter[str]
    renewed: list[str]


class OffsetTracker:
    def __init__(
        self, context: Context, layout: TopicLayout, intake: InputConsumer, producer: Any
    ) -> None:
        self._context, self._layout, self._intake, self._producer = (
            context,
            layout,
            intake,
            producer,
        )
        self._accounts: dict[int, _Account] = {}
        self._floors: dict[Target, int] = {}
        self._renewed: list[str] = []
        self._shown: state.Offsets = {}
        self._shown_at = self._refusal_logged_at = 0.0
        self._doubt_logged_at: dict[str, float] = {}

    def open(self, claimed: Claimed) -> None:
        number = claimed.partition.number
        self._accounts[number] = _Account(claimed.origins, claimed.offsets)
        self._floors[self._context.topics.state, number] = claimed.end
        self._intake.offsets.update(claimed.offsets)

    def close(self, number: int) -> None:
        del self._accounts[number]
        for source in self._offsets_of(number):
            del self._intake.offsets[source]

    def sources(self) -> list[Target]:
        topics, found = self._context.topics, self._context.lookout.topics
        return [
            (name, number)
            for name in (topics.internal, *topics.inputs)
            for number in range(found[name].partitions if name in found else 0)
            if number % self._layout.partitions in self._accounts
        ]

    def _offsets_of(self, number: int) -> state.Offsets:
        offsets, size = self._intake.offsets.items(), self._layout.partitions
        return {(name, at): offset for (name, at), offset in offsets if at % size == number}

    def check_origins(self, partition: Task) -> None:
        """Notice the topics that were made anew since the partition last used them."""
        topics, account = self._context.topics, self._accounts[partition.number]
        for name in (*topics.inputs, topics.internal, topics.classifications):
            topic = self._context.lookout.topics.get(name)
            earlier = account.origins.ids.get(name)
            if topic is None or topic.id in (None, earlier):
                continue
            account.origins.ids[name], account.committed = str(topic.id), {}
            if earlier is None:
                continue
            if name == topics.classifications:
                partition.clusters.republish(partition.out)
                remedy = "Publishing every result again."
            else:
                account.origins.renewed |= name != topics.internal
                self._intake.restart(
                    [source for source in self._offsets_of(partition.number) if name in source]
                )
                remedy = "Reading it from its start; what was still unread in the old one is lost."
            if partition.number == 0:
                self._renewed.append(name)
                log.error("%s was deleted and made anew. %s", name, remedy)

    def enter(self, step: Step, read: bool, leaving: set[int]) -> Entry | None:
        """Add the offsets that go with the step. None if there is nothing to commit."""
        context, intake, now = self._context, self._intake, time.monotonic()
        offsets, lost, renewed = dict(intake.offsets), intake.lost, self._renewed
        interval = 0 if leaving else _SHOW_SECONDS if read else _IDLE_SHOW_SECONDS
        show = offsets != self._shown and now - self._shown_at > interval
        if not (step.outbox or read or show or lost or renewed or leaving):
            context.metrics.count_scorings(step.changes.values())
            return None
        for number, account in self._accounts.items():
            target = context.topics.state, number
            if (held := self._offsets_of(number)) != account.committed:
                step.outbox[target].append(state.offsets_record(held, account.origins))
                account.committed = held
            if number in leaving:
                step.outbox[target].append((state.WRITER_KEY, None, ()))
        intake.lost, self._renewed, shown = Counter(), [], None
        if show:
            self._shown, self._shown_at = offsets, now
            notes = {
                number: held.origins.pack().decode() for number, held in self._accounts.items()
            }
            size = self._layout.partitions
            marks = {
                (name, at): (offsets[name, at], notes[at % size])
                for name, at in intake.sources
                if at % size in notes
            }
            shown = GroupOffsets(context.names.app_id, marks)
        return Entry(step, offsets, shown, lost, renewed)

    async def commit(self, entry: Entry) -> None:
        context, metrics, started = self._context, self._context.metrics, time.monotonic()
        try:
            await context.lookout.fresh()
            if self._layout.is_outdated(context.topics, context.lookout.topics):
                raise TopicsChangedError
            await commit(self._producer, entry.step.outbox, entry.shown, self._floors)
        except Exception:
            metrics.transactions.labels("failed").inc()
            raise
        metrics.transactions.labels("committed").inc()
        metrics.commit_time.observe(time.monotonic() - started)
        metrics.count(entry.step.changes.values())
        for name, count in entry.lost.items():
            metrics.lost.labels(name).inc(count)
        for name in entry.renewed:
            metrics.renewed.labels(name).inc()
        for name, number in entry.offsets:
            if name == context.topics.internal and entry.offsets[name, number]:
                context.consumed[number] = entry.offsets[name, number]
        self._log(entry.step, started)

    def _log(self, step: Step, now: float) -> None:
        if step.first_refusal and now - self._refusal_logged_at > _LOG_SECONDS:
            self._refusal_logged_at = now
            count = sum(changes.refusals.total() for changes in step.changes.values())
            letters = self._context.topics.dead_letters
            log.warning("%d to %s; first, %s", count, letters, step.first_refusal)
        for changes in step.changes.values():
            for doubt, text in changes.doubts:
                if (
                    now - self._doubt_logged_at.get(doubt, -_DOUBT_LOG_SECONDS)
                    >= _DOUBT_LOG_SECONDS
                ):
                    self._doubt_logged_at[doubt] = now
                    log.warning("%s", text)
