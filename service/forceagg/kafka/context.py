"""What the parts of one instance share."""

import asyncio
import time
from dataclasses import dataclass, field

from forceagg.catalogue.model import Catalogue
from forceagg.contract.settings import EngineSettings, InputSettings, RetentionSettings
from forceagg.kafka.client.admin import Topic
from forceagg.kafka.client.connection import Connection, deadline
from forceagg.kafka.settings import GroupSettings, TopicSettings
from forceagg.monitoring.health import Health
from forceagg.monitoring.metrics import Metrics

LEASE_SECONDS = 5.0
"""A commit begins only this soon after the topics were last seen."""


class MetadataCache:
    """The topics as they were last seen."""

    def __init__(self) -> None:
        self.topics: dict[str, Topic] = {}
        self._seen_at = 0.0
        self._next = asyncio.Event()

    def saw(self, topics: dict[str, Topic]) -> None:
        if topics != self.topics:
            self.topics = topics
        self._seen_at = time.monotonic()
        self._next.set()
        self._next = asyncio.Event()

    async def next_look(self) -> None:
        await self._next.wait()

    async def fresh(self) -> None:
        if time.monotonic() - self._seen_at > LEASE_SECONDS:
            async with deadline():
                await self.next_look()


@dataclass
class Context:
    catalogue: Catalogue
    """The one in force. A reload replaces it."""
    connection: Connection
    names: TopicSettings
    group: GroupSettings = field(default_factory=GroupSettings)
    inputs: InputSettings = field(default_factory=InputSettings)
    retention: RetentionSettings = field(default_factory=RetentionSettings)
    engine: EngineSettings = field(default_factory=EngineSettings)

    def __post_init__(self) -> None:
        self.topics = topics = self.names.topics
        self.health = Health()
        self.health.hold("start", "checking the topics")
        read = (*topics.inputs, topics.internal)
        self.metrics = Metrics(lambda: self.catalogue, self.health, read, topics)
        self.lookout = MetadataCache()
        self.consumed: dict[int, int] = {}
        """By partition, the committed offset in the internal topic, until that is trimmed."""
