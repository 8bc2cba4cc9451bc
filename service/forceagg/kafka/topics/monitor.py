"""Keep an eye on the brokers and the topics, and trim the internal one."""

import asyncio
import logging
import time
from typing import Any

from aiokafka import TopicPartition
from aiokafka.admin import RecordsToDelete

from forceagg.kafka.client.admin import Description, describe
from forceagg.kafka.client.connection import FAULTS, deadline
from forceagg.kafka.context import Runtime
from forceagg.kafka.topics.admin import REPLICAS

log = logging.getLogger(__name__)

_LOOK_SECONDS = 1.0
_LOOK_PATIENCE = 8.0
TRIM_SECONDS = 10.0


class Upkeep:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._most_brokers = 0

    async def run(self) -> None:
        """Until cancelled, or until a fault is raised."""
        runtime, trimmed_at = self._runtime, time.monotonic()
        trimming: asyncio.Task[None] | None = None
        async with runtime.connection.admin() as admin:
            try:
                while True:
                    async with deadline(_LOOK_PATIENCE):
                        self._note(await describe(admin, runtime.topics))
                    due = runtime.consumed and time.monotonic() - trimmed_at > TRIM_SECONDS
                    if due and (trimming is None or trimming.done()):
                        trimmed_at, trimming = time.monotonic(), asyncio.create_task(self._trim())
                    await asyncio.sleep(_LOOK_SECONDS)
            finally:
                if trimming:
                    trimming.cancel()

    def _note(self, found: Description) -> None:
        runtime = self._runtime
        runtime.lookout.saw(found.topics)
        if runtime.health.clear("broker"):
            log.info("connected to Kafka at %s", runtime.connection.servers)
        if missing := set(runtime.topics) - found.topics.keys():
            if runtime.health.hold("topics", f"{min(missing)} has been deleted"):
                log.error("%s has been deleted", min(missing))
        else:
            runtime.health.clear("topics")
        self._most_brokers = max(self._most_brokers, found.brokers)
        possible, lacking = min(REPLICAS, self._most_brokers), runtime.metrics.replicas_missing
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
        runtime, topic = self._runtime, self._runtime.topics.internal
        consumed, runtime.consumed = runtime.consumed, {}
        before: dict[Any, Any] = {
            TopicPartition(topic, number): RecordsToDelete(offset)
            for number, offset in consumed.items()
        }
        try:
            async with runtime.connection.admin() as admin, deadline():
                await admin.delete_records(before)
        except FAULTS as error:
            runtime.consumed = consumed | runtime.consumed
            log.warning(
                "cannot trim %s, so it grows: %s", topic, runtime.connection.describe(error)
            )
