"""What the tasks of one instance share."""

import asyncio
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, TypeVar

from forceagg.catalogue.model import Catalogue
from forceagg.contract.settings import EngineSettings, InputSettings, RetentionSettings
from forceagg.kafka.clients import Connection
from forceagg.kafka.settings import GroupSettings, TopicSettings
from forceagg.monitoring.health import Health
from forceagg.monitoring.metrics import Metrics

_Result = TypeVar("_Result")
_STANDSTILL_SECONDS = 0.05


@dataclass
class Runtime:
    catalogue: Catalogue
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
        read = (topics.reports, topics.assignments, topics.internal)
        self.metrics = Metrics(self.catalogue, self.health, read)
        self.input_counts: dict[str, int] = {}
        """The partitions of the two inputs. They can grow while the service runs."""
        self.consumed: dict[int, int] = {}
        """By partition, the committed offset in the internal topic, until that is trimmed."""
        self._worker = ThreadPoolExecutor(1, "fusion")
        self._latest: Future[Any] | None = None

    async def on_worker(
        self, work: Callable[..., _Result], *arguments: Any, light: bool = False
    ) -> _Result:
        """Run fusion, one job at a time, such that heartbeats and HTTP never wait long for it.

        A `light` job runs in place, because waking another thread would double the latency.
        For any other the loop stands still a moment. Most are done by then, and sooner than if
        the two threads had taken turns with the interpreter's lock.
        """
        idle = self._latest is None or self._latest.done()
        if idle and light:
            return work(*arguments)
        self._latest = future = self._worker.submit(work, *arguments)
        if idle and wait([future], _STANDSTILL_SECONDS).done:
            await asyncio.sleep(0)
            return future.result()
        return await asyncio.wrap_future(future)
