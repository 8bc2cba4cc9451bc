"""Publish a cluster's classification if it has changed, with a version that only rises."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from hashlib import blake2b

from forceagg.fusion.changes import Changes, Result
from forceagg.fusion.clusters import encoder
from forceagg.fusion.clusters.state import ClusterState, Draft
from forceagg.fusion.events import UnitClassified, UnitMoved, UnitReport
from forceagg.fusion.serde import changelog
from forceagg.fusion.serde.changelog import Published

_VERSION_GAP = 1_000_000
"""Readers of the old cluster may have seen versions that its copy lacks. A move skips this many."""


class Publisher:
    """Owns each cluster's `published` and `centre`, and passes both up to the next level."""

    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self.retired_version = 0
        """The highest version of any dissolved cluster. A new cluster starts above it."""
        self.by_status: Counter[tuple[str, str]] = Counter()
        """Live clusters, by (level, status)."""
        self.unexplained: dict[str, float] = defaultdict(float)
        """By level, the sum over live clusters."""

    def update_centre(self, cluster: ClusterState, ingest_time: int) -> None:
        if not (cluster.places or cluster.centre):
            return
        centre = cluster.find_centre()
        if centre != cluster.centre:
            cluster.centre = centre
            self._changes.events.append(UnitMoved(*cluster.identity, centre, ingest_time))

    def publish(self, cluster: ClusterState, draft: Draft, ingest_time: int) -> bool:
        """False if nothing has changed."""
        self._set_unexplained(cluster, draft.unexplained)
        unit, earlier = cluster.report(draft.beliefs), cluster.published
        body = encoder.completed(draft, cluster, unit)
        digest = blake2b(body, digest_size=12).hexdigest()
        if earlier is not None and (earlier.digest, earlier.unit) == (digest, unit):
            return False
        version = self._emit(cluster, draft.level_name, body, ingest_time)
        self._store(cluster, Published(draft.level_name, version, draft.status, digest, unit))
        if earlier is None or earlier.unit != unit:
            self._changes.events.append(UnitClassified(*cluster.identity, unit, ingest_time))
        return True

    def dissolve(self, cluster: ClusterState, ingest_time: int) -> None:
        """Publish a `dissolved` record and a tombstone, if the cluster has been published."""
        if cluster.published is None:
            return
        self._set_unexplained(cluster, 0.0)
        level_name, cluster_id = cluster.published.level_name, cluster.identity[1]
        draft = encoder.dissolved(level_name, cluster_id)
        body = encoder.completed(
            draft, ClusterState(cluster.identity), UnitReport((), cluster.left_at)
        )
        version = self._emit(cluster, level_name, body, ingest_time)
        self._changes.publish(Result(f"{level_name}/{cluster_id}", None, 0))
        self._retire(version)
        self._store(cluster, None)
        self._changes.events.append(UnitClassified(*cluster.identity, None, ingest_time))

    def _retire(self, version: int) -> None:
        if version > self.retired_version:
            record = changelog.retired_version_record(version)
            self._changes.store(*record, self.retired_version > 0)
            self.retired_version = version

    def last_version(self, cluster: ClusterState | None) -> int:
        return cluster.published.version if cluster and cluster.published else self.retired_version

    def adopt(self, cluster: ClusterState, on_topic: Published) -> None:
        """Take over a classification that the state does not know of, to replace or dissolve it."""
        if cluster.published is None:
            self._store(cluster, on_topic)

    def skip_versions(self, clusters: Iterable[ClusterState], highest_on_topic: int) -> None:
        live = [(cluster, cluster.published) for cluster in clusters if cluster.published]
        versions = [highest_on_topic, self.retired_version, *(own.version for _, own in live)]
        self._retire(max(versions) + _VERSION_GAP)
        for cluster, published in live:
            self._store(cluster, published._replace(version=self.retired_version))

    def invalidate(self, cluster: ClusterState) -> None:
        """Make the next classification count as changed, after a restore too."""
        if cluster.published is not None:
            self._store(cluster, cluster.published._replace(digest=""))

    def set_published(self, cluster: ClusterState, published: Published | None) -> None:
        level = cluster.identity[0]
        if cluster.published is not None:
            self.by_status[level, cluster.published.status] -= 1
        if published is not None:
            self.by_status[level, published.status] += 1
        cluster.published = published

    def _set_unexplained(self, cluster: ClusterState, share: float) -> None:
        self.unexplained[cluster.identity[0]] += share - cluster.unexplained
        cluster.unexplained = share

    def _emit(self, cluster: ClusterState, level_name: str, body: bytes, ingest_time: int) -> int:
        earlier, cluster_id = cluster.published, cluster.identity[1]
        if earlier is not None and earlier.level_name != level_name:
            self._changes.publish(Result(f"{earlier.level_name}/{cluster_id}", None, 0))
        version = 1 + self.last_version(cluster)
        value = encoder.with_version(body, version)
        self._changes.publish(Result(f"{level_name}/{cluster_id}", value, ingest_time))
        return version

    def _store(self, cluster: ClusterState, published: Published | None) -> None:
        record = changelog.published_record(cluster.identity, published)
        self._changes.store(*record, cluster.published is not None)
        self.set_published(cluster, published)
