"""Keep an eye on the brokers and the topics, and trim the internal one."""

import asyncio
import logging
import time
from typing import Any

from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from forceagg.kafka.client.admin import Description, describe
from forceagg.kafka.client.connection import KAFKA_ERRORS, deadline
from forceagg.kafka.context import Context
from forceagg.kafka.topics.admin import REPLICAS

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0
_LOOK_PATIENCE = 8.0
TRIM_SECONDS = 10.0


class TopicMonitor:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._most_brokers = 0

    async def run(self) -> None:
        """Until cancelled, or until a fault is raised."""
        context, trimmed_at = self._context, time.monotonic()
        trimming: asyncio.Task[None] | None = None
        async with context.connection.admin() as admin:
            try:
                while True:
                    async with deadline(_LOOK_PATIENCE):
                        self._note(await describe(admin, context.topics))
                    due = context.consumed and time.monotonic() - trimmed_at > TRIM_SECONDS
                    if due and (trimming is None or trimming.done()):
                        trimmed_at, trimming = time.monotonic(), asyncio.create_task(self._trim())
                    await asyncio.sleep(_LOOK_SECONDS)
            finally:
                if trimming:
                    trimming.cancel()

    def _note(self, found: Description) -> None:
        context = self._context
        context.lookout.saw(found.topics)
        if context.health.clear("broker"):
            log.info("connected to Kafka at %s", context.connection.servers)
        if missing := set(context.topics) - found.topics.keys():
            if context.health.hold("topics", f"{min(missing)} has been deleted"):
                log.error("%s has been deleted", min(missing))
        else:
            context.health.clear("topics")
        self._most_brokers = max(self._most_brokers, found.brokers)
        possible, lacking = min(REPLICAS, self._most_brokers), context.metrics.replicas_missing
        for name, topic in found.topics.items():
            if possible - topic.replicas > lacking.get(name, 0):
                log.warning(
                    "%s has %d replicas where the cluster could give %d, so losing a broker can "
                    "lose it. Add some with kafka-reassign-partitions.sh.",
                    *(name, topic.replicas, possible),
                )
            lacking[name] = max(0, possible - topic.replicas)

    async def _trim(self) -> None:
        """On a client of its own, because a request that waits holds up all behind it."""
        context, topic = self._context, self._context.topics.internal
        consumed, context.consumed = context.consumed, {}
        before: dict[Any, Any] = {
            TopicPartition(topic, number): RecordsToDelete(offset)
            for number, offset in consumed.items()
        }
        try:
            async with context.connection.admin() as admin, deadline():
                await admin.delete_records(before)
        except KAFKA_ERRORS as error:
            context.consumed = consumed | context.consumed
            log.warning(
                "cannot trim %s, so it grows: %s", topic, context.connection.describe(error)
            )
