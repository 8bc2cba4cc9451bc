"""Publish a cluster's record if it has changed, with a version that only rises."""

from collections import Counter
from hashlib import blake2b

from forceagg.fusion.clusters import encoder as records
from forceagg.fusion.clusters.encoder import Draft
from forceagg.fusion.clusters.state import Cluster
from forceagg.fusion.events import Changes, Result, UnitClassified, UnitMoved, UnitReport
from forceagg.fusion.serde import changelog as codec
from forceagg.fusion.serde.changelog import Published


class Publisher:
    def __init__(self) -> None:
        self.retired_version = 0
        """The highest version of any dissolved cluster. A new one starts above it."""
        self.by_status: Counter[tuple[str, str]] = Counter()
        """Live clusters, by (level, status)."""

    def recentre(self, cluster: Cluster, cause: int, out: Changes) -> None:
        if (cluster.places or cluster.centre) and (
            centre := cluster.find_centre()
        ) != cluster.centre:
            cluster.centre = centre
            out.events.append(UnitMoved(*cluster.identity, centre, cause))

    def publish(self, cluster: Cluster, draft: Draft, cause: int, out: Changes) -> None:
        unit, earlier = UnitReport(draft.beliefs, cluster.evidence_time()), cluster.published
        body = records.finished(draft, cluster.places, cluster.centre, unit.time)
        digest = blake2b(body, digest_size=12).hexdigest()
        if earlier is not None and (earlier.digest, earlier.unit) == (digest, unit):
            return
        version = self._emit(cluster, draft.level_name, body, cause, out)
        self._store(cluster, Published(draft.level_name, version, draft.status, digest, unit), out)
        if earlier is None or earlier.unit != unit:
            out.events.append(UnitClassified(*cluster.identity, unit, cause))

    def dissolve(self, cluster: Cluster, cause: int, out: Changes) -> None:
        if cluster.published is None:
            return
        level_name, (_, cluster_id) = cluster.published.level_name, cluster.identity
        body = records.finished(
            records.dissolved(level_name, cluster_id), {}, None, cluster.left_at
        )
        version = self._emit(cluster, level_name, body, cause, out)
        out.publish(Result(f"{level_name}/{cluster_id}", None, 0))
        if version > self.retired_version:
            out.store(codec.key("versions"), codec.pack(version), self.retired_version > 0)
            self.retired_version = version
        self._store(cluster, None, out)
        out.events.append(UnitClassified(*cluster.identity, None, cause))

    def forget_record(self, cluster: Cluster, out: Changes) -> None:
        """Make the next record count as changed, after a restore too."""
        if cluster.published is not None:
            self._store(cluster, cluster.published._replace(digest=""), out)

    def _emit(
        self, cluster: Cluster, level_name: str, body: bytes, cause: int, out: Changes
    ) -> int:
        earlier, (_, cluster_id) = cluster.published, cluster.identity
        if earlier is not None and earlier.level_name != level_name:
            out.publish(Result(f"{earlier.level_name}/{cluster_id}", None, 0))
        version = 1 + (earlier.version if earlier else self.retired_version)
        out.publish(Result(f"{level_name}/{cluster_id}", records.versioned(body, version), cause))
        return version

    def _store(self, cluster: Cluster, published: Published | None, out: Changes) -> None:
        earlier, (level, _) = cluster.published, cluster.identity
        if earlier is not None:
            self.by_status[level, earlier.status] -= 1
        if published is not None:
            self.by_status[level, published.status] += 1
        value = published and codec.pack_published(published)
        out.store(codec.key("cluster", *cluster.identity), value, earlier is not None)
        cluster.published = published
