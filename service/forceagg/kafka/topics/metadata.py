"""What is known of the topics: as a session found them, and as they are now."""

import asyncio
import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from forceagg.contract.records import TopicPartition
from forceagg.kafka.client.admin import Topic
from forceagg.kafka.client.errors import ClientError, deadline
from forceagg.kafka.settings import Topics

LEASE_SECONDS = 5.0
"""A commit may begin only this long after the metadata was last refreshed."""


class TopicLayout(NamedTuple):
    """The topics as they were when they were checked."""

    partitions: int
    """The number of tasks: the partition count of the state topic and the internal topic."""
    topics: dict[str, Topic]
    max_bytes: dict[str, int]
    """`max.message.bytes`, for each topic that the service writes."""

    def partitions_of(self, names: Iterable[str]) -> list[TopicPartition]:
        return partitions_of(self.topics, names)

    def check_unchanged(self, topics: Topics, found: Mapping[str, Topic]) -> None:
        """Raises `ClientError` if a topic that the service writes is no longer the same one."""
        for name in topics.outputs:
            if name not in found or found[name].id != self.topics[name].id:
                raise ClientError("a topic that the service writes was deleted or recreated")


def partitions_of(found: Mapping[str, Topic], names: Iterable[str]) -> list[TopicPartition]:
    return [
        (name, number)
        for name in names
        if name in found
        for number in range(found[name].partitions)
    ]


class MetadataCache:
    """The topics as the `TopicMonitor` last saw them."""

    def __init__(self) -> None:
        self.topics: dict[str, Topic] = {}
        """Replaced only when something has changed, so readers may compare by identity."""
        self._updated_at = 0.0
        self._updated = asyncio.Event()

    def update(self, topics: dict[str, Topic]) -> None:
        if topics != self.topics:
            self.topics = topics
        self._updated_at = time.monotonic()
        self._updated.set()
        self._updated = asyncio.Event()

    async def next_update(self) -> None:
        await self._updated.wait()

    async def ensure_fresh(self) -> None:
        if time.monotonic() - self._updated_at > LEASE_SECONDS:
            async with deadline():
                await self.next_update()
