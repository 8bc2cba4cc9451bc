"""The objects of one partition: finding, counting, restoring and freeing them."""

from collections import Counter
from collections.abc import Iterator
from sys import intern
from typing import Any

import orjson

from forceagg.catalogue.model import Catalogue
from forceagg.contract.events import Version
from forceagg.fusion.events import Identity
from forceagg.fusion.objects.reports import ReportSet, StoredReport
from forceagg.fusion.objects.sensors import SensorTracks
from forceagg.fusion.objects.state import ObjectState
from forceagg.fusion.serde import changelog as codec
from forceagg.fusion.timers import TimerQueue


class ObjectStore:
    """`lifetime` is `expire_after` in microseconds."""

    def __init__(self, catalogue: Catalogue, lifetime: int | None) -> None:
        self._catalogue, self.lifetime = catalogue, lifetime
        self._subjects: dict[Identity, ObjectState] = {}
        self._usable = {
            level.key: {name for name, types in catalogue.sets.items() if types & level.kinds}
            for level in catalogue.levels
        }
        self.find = self._subjects.get
        self.stations = SensorTracks()
        self.agenda = TimerQueue()
        self.by_level: Counter[str] = Counter()
        self.lacking: Counter[str | None] = Counter()
        self.left_out = 0
        """Stored reports that this catalogue cannot use."""

    def __iter__(self) -> Iterator[ObjectState]:
        return iter(list(self._subjects.values()))

    def get(self, level: str, object_id: str) -> ObjectState:
        """A new one if need be. Then `review` must follow."""
        subject = self._subjects.get((level, object_id))
        if subject is None:
            subject = ObjectState((intern(level), object_id), ReportSet(self._catalogue, level))
            self._subjects[subject.identity] = subject
            self.by_level[level] += 1
        return subject

    def review(self, subject: ObjectState) -> None:
        """Free an object that holds nothing; else make sure that it is looked at in time."""
        if (lack := subject.lacks()) != subject.lack:
            self.lacking[subject.lack] -= 1
            self.lacking[lack] += 1
            subject.lack = lack
        if not (subject.version or subject.has_evidence or subject.fix or subject.centre):
            level, _ = subject.identity
            del self._subjects[subject.identity]
            self.by_level[level] -= 1
        elif self.lifetime is not None and (since := subject.oldest_time()) is not None:
            due = since + self.lifetime
            if subject.due is None or due < subject.due:
                subject.due = due
                self.agenda.add(due, subject.identity)

    def restore_report(self, identity: list[Any], value: bytes) -> None:
        level, object_id, report_id = identity
        (revision, time, _, _, dated), _, _, propositions = orjson.loads(value)
        usable = self._usable.get(level)
        known, focals = usable is not None, 0
        if propositions is not None:
            focals = len(propositions) + 1
            for _, names, _ in propositions:
                if names and not (usable and usable.issuperset(names)):
                    known = False
        dossier = (self.find((level, object_id)) or self.get(level, object_id)).dossier
        if not dossier.file_stored(
            StoredReport(time, report_id, value, revision, dated, focals), known
        ):
            self.left_out += 1

    def restore_assignment(self, identity: list[Any], value: bytes) -> None:
        subject = self.get(*identity)
        cluster, version, subject.idle_since = orjson.loads(value)
        if cluster:
            level, cluster_id = cluster
            subject.told = subject.cluster = intern(level), cluster_id
        subject.version = Version(*version)

    def restore_position(self, identity: list[Any], value: bytes) -> None:
        subject = self.get(*identity)
        subject.fix = codec.unpack_fix(orjson.loads(value))
        self.stations.follow(subject.identity, None, subject.fix)
