"""Watch the brokers and the topics, and purge the internal topic."""

import asyncio
import logging

from forceagg.kafka.client.admin import Description
from forceagg.kafka.client.errors import KAFKA_ERRORS, deadline
from forceagg.kafka.client.throttle import throttle
from forceagg.kafka.context import ServiceContext
from forceagg.kafka.topics.admin import REPLICAS, remedy_for_growth

log = logging.getLogger(__name__)

_REFRESH_SECONDS = 1.0
_REFRESH_TIMEOUT = 8.0
PURGE_SECONDS = 10.0


class TopicMonitor:
    """Refreshes the `MetadataCache`, and reports topics that are deleted, grown or at risk."""

    def __init__(self, context: ServiceContext, partitions: int) -> None:
        self._context = context
        self._partitions = partitions
        self._throttled_seconds = 0.0
        self._most_brokers = 0

    async def run(self) -> None:
        """Until cancelled. Raises `KAFKA_ERRORS`."""
        async with self._context.connection.admin() as admin:
            while True:
                async with deadline(_REFRESH_TIMEOUT):
                    self._note(await admin.describe(self._context.topics))
                await asyncio.sleep(_REFRESH_SECONDS)

    def _note(self, found: Description) -> None:
        context = self._context
        context.metadata.update(found.topics)
        if context.health.clear("broker"):
            log.info("connected to Kafka at %s", context.connection.servers)
        if missing := set(context.topics) - found.topics.keys():
            if context.health.hold("topics", f"{min(missing)} has been deleted"):
                log.error("%s has been deleted", min(missing))
        else:
            context.health.clear("topics")
        self._note_partitions(found)
        context.metrics.throttled.inc(throttle.seconds - self._throttled_seconds)
        self._throttled_seconds = throttle.seconds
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

    def _note_partitions(self, found: Description) -> None:
        topics, metrics = self._context.topics, self._context.metrics
        grown = [
            name
            for name in (topics.state, topics.internal)
            if name in found.topics and found.topics[name].partitions > self._partitions
        ]
        if grown and not metrics.partition_count_changed:
            remedy = remedy_for_growth(topics, grown[0])
            log.error("partitions were added to %s, so the next start fails. %s", grown[0], remedy)
        metrics.partition_count_changed = bool(grown)


async def keep_purging(context: ServiceContext) -> None:
    """Delete the internal topic's records once they are consumed and committed, until cancelled.

    It opens a client of its own, because a request that waits holds up all behind it.
    """
    while True:
        await asyncio.sleep(PURGE_SECONDS)
        offsets, context.purgeable = context.purgeable, {}
        if not offsets:
            continue
        try:
            async with context.connection.admin() as admin:
                await admin.delete_records(offsets)
        except KAFKA_ERRORS as error:
            context.purgeable = offsets | context.purgeable
            reason = context.connection.describe(error)
            log.warning("cannot trim %s, so it grows: %s", context.topics.internal, reason)
