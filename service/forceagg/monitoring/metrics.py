"""Every metric, in one list. Work is counted once its transaction has committed."""

import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)
from prometheus_client.core import GaugeMetricFamily

from forceagg import __version__
from forceagg.catalogue.model import Catalogue
from forceagg.contract.errors import Reason
from forceagg.contract.times import SECOND
from forceagg.fusion.events import Census, Changes
from forceagg.monitoring.health import Health

_KINDS = ("report", "assignment")
_OUTCOMES = ("applied", "duplicate", "stale", "refused", "skipped")
_STATUSES = ("classified", "ambiguous", "unclassified")
_LATENCIES = (0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300)
_ENGINE_TIMES = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10)
_CONFLICTS = (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99)


@dataclass
class PartitionStatus:
    """What the task of one partition last knew. The gauges are read from these."""

    restoring: bool = True
    restore_remaining: int = 0
    census: Census = field(default_factory=Census)
    lag: dict[tuple[str, int], int] = field(default_factory=dict)


class Metrics:
    def __init__(self, catalogue: Catalogue, health: Health, topics: Iterable[str]) -> None:
        """`topics` are those that the service reads."""
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._catalogue, self._health = catalogue, health
        self.registry = CollectorRegistry()
        self.partitions: dict[int, PartitionStatus] = {}
        ProcessCollector(registry=self.registry)
        self.registry.register(self)  # type: ignore[arg-type,unused-ignore]
        counter, histogram = self._counter, self._histogram
        self._messages = counter("messages", "Input messages.", kind=_KINDS, outcome=_OUTCOMES)
        self._dead_letters = counter("dead_letters", "Refused messages.", reason=Reason)
        self._published = counter("classifications", "Records published, without tombstones.")
        self._dropped = counter(
            "reports_dropped", "Stored reports dropped.", cause=("expired", "surplus")
        )
        self.lost = counter("input_lost", "Offsets deleted before they were read.", topic=topics)
        self.transactions = counter(
            "transactions", "Kafka transactions.", outcome=("committed", "failed")
        )
        self.rebalances = counter("rebalances", "Assignments received from the consumer group.")
        self.restarts = counter("partition_restarts", "Partitions restored again after a fault.")
        self.restored = counter("restore_records", "State records read in restores.")
        self._latency = histogram(
            "latency_seconds", "From a message's Kafka timestamp to its result.", _LATENCIES
        )
        self._conflict = histogram("conflict_ratio", "Conflict of changed members.", _CONFLICTS)
        self.commit_time = histogram("transaction_seconds", "Time to commit.", _LATENCIES)
        engine = histogram("engine_seconds", "Time to score one cluster.", _ENGINE_TIMES, "path")
        self._engine = {path: engine.labels(path) for path in ("exact", "sampled")}
        self._last_commit = Gauge(
            "forceagg_last_commit_timestamp_seconds",
            "When a transaction last committed.",
            registry=self.registry,
        )

    def _counter(self, name: str, text: str, **labels: Iterable[str]) -> Counter:
        counter = Counter(f"forceagg_{name}_total", text, labels, registry=self.registry)
        for values in product(*labels.values()) if labels else ():
            counter.labels(*values)
        return counter

    def _histogram(self, name: str, text: str, buckets: Iterable[float], *labels: str) -> Histogram:
        return Histogram(
            f"forceagg_{name}", text, labels, buckets=tuple(buckets), registry=self.registry
        )

    def count(self, changes: Changes) -> None:
        """Call this when `changes` have been committed."""
        now = time.time()
        self._last_commit.set(now)
        for labels, count in changes.outcomes.items():
            self._messages.labels(*labels).inc(count)
        for reason, count in changes.refusals.items():
            self._dead_letters.labels(reason).inc(count)
        for cause, count in changes.dropped.items():
            self._dropped.labels(cause).inc(count)
        self._published.inc(sum([result.value is not None for result in changes.results]))
        for result in changes.results:
            if result.cause:
                self._latency.observe(max(0.0, now - result.cause / SECOND))
        for conflict in changes.conflicts:
            self._conflict.observe(conflict)
        self.count_scorings(changes)

    def count_scorings(self, changes: Changes) -> None:
        """The engine's time is spent whether or not it leads to anything to commit."""
        for path, seconds in changes.scorings:
            self._engine[path].observe(seconds)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        statuses, levels = list(self.partitions.values()), self._catalogue.levels
        counts = [status.census for status in statuses]
        restoring = sum(status.restoring for status in statuses)
        yield _gauge("ready", "1 while /readyz is true.", not self._health.reasons)
        yield _gauge("build_info", "The release.", {(__version__,): 1}, "version")
        yield _gauge("catalogue_info", "The catalogue.", {(self._catalogue.version,): 1}, "version")
        states = {("running",): len(statuses) - restoring, ("restoring",): restoring}
        yield _gauge("partitions", "Partitions that this instance owns.", states, "state")
        remaining = sum(status.restore_remaining for status in statuses)
        yield _gauge("restore_remaining_records", "State offsets still to be read.", remaining)
        lag = {
            (topic, str(number)): count
            for status in statuses
            for (topic, number), count in status.lag.items()
        }
        yield _gauge("consumer_lag_records", "Offsets not yet read.", lag, "topic", "partition")
        objects = {(own.name,): sum(c.objects[own.key] for c in counts) for own in levels}
        yield _gauge("objects", "Live objects.", objects, "level")
        clusters = {
            (own.name, status): sum(census.clusters[own.key, status] for census in counts)
            for own, status in product(levels[1:], _STATUSES)
        }
        yield _gauge("clusters", "Live clusters.", clusters, "level", "status")
        yield _gauge("pending", "Clusters and objects queued.", sum(c.pending for c in counts))
        yield _gauge("state_keys", "Live state records.", sum(c.keys for c in counts))
        left_out = sum(census.left_out for census in counts)
        yield _gauge("reports_left_out", "Stored reports that the catalogue cannot use.", left_out)


def _gauge(name: str, text: str, values: float | dict[Any, Any], *labels: str) -> GaugeMetricFamily:
    """`values` is a number, or a number for each tuple of label values."""
    family = GaugeMetricFamily(f"forceagg_{name}", text, labels=labels)
    for key, value in (values if isinstance(values, dict) else {(): values}).items():
        family.add_metric(key, value)
    return family
