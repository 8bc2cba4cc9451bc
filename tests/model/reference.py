"""The rules of docs/messages.md, written out slowly: which messages still count, and where.

It has no tasks, queues, timers or stored state, and shares no code with the package. It reads
messages in their full form, with every level named and each time in microseconds.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from fractions import Fraction

from tests.support import oracle

OVERRIDABLE = -2
"""The revision that an overridable message ranks at."""


def version_of(message):
    revision = OVERRIDABLE if message.get("overridable") else message.get("revision", 0)
    return revision, message["time"]


@dataclass
class Report:
    message: dict
    """Its greatest version."""
    newest: int
    """The latest time of any of its versions."""
    is_dropped: bool = False


@dataclass
class Object:
    reports: dict = field(default_factory=dict)
    position: dict | None = None
    """The message that gave it."""
    cluster: tuple | None = None
    version: tuple | None = None
    idle_since: int = 0
    had_evidence: bool = False

    def kept(self):
        return [report for report in self.reports.values() if not report.is_dropped]

    def evidence(self):
        return [own.message for own in self.kept() if not own.message.get("retracted")]


class Reference:
    """`catalogue` is the data of a catalogue file. `lifetime` is in microseconds."""

    def __init__(self, catalogue, max_reports, lifetime):
        self.catalogue, self.max_reports, self.lifetime = catalogue, max_reports, lifetime
        self.levels = ["object", *(level["name"] for level in catalogue["levels"])]
        self.objects = defaultdict(Object)
        self.memberships = defaultdict(dict)
        """By cluster and then by object level: the greatest `members` message."""
        self.members = {}
        """By live cluster."""

    def step(self, now, messages=()):
        """The clock reaches `now`, these messages come in any order, and all work is done."""
        for message in messages:
            self._receive(message, now)
        for own in self.objects.values():
            self._evict(own)
        self._expire_objects(now)
        self._expire_memberships(now)
        self._find_members(now)
        self._expire_memberships(now)

    def _receive(self, message, now):
        level, version = message["object_level"], version_of(message)
        cluster = message.get("cluster_id") and (message["level"], message["cluster_id"])
        if "members" in message:
            held = self.memberships[cluster]
            held[level] = max(held.get(level, message), message, key=version_of)
            for name in message["members"]:
                self._assign(self.objects[level, name], cluster, version, now)
            return
        own = self.objects[level, message["object_id"]]
        if "cluster_id" in message:
            self._assign(own, cluster, version, now)
        if "position" in message:
            own.position = max(own.position or message, message, key=lambda m: version_of(m)[::-1])
        if "propositions" in message or "retracted" in message:
            name = message.get("report_id", message["time"])
            held = own.reports.setdefault(name, Report(message, 0))
            if version > version_of(held.message) or message["time"] > held.newest:
                latest = max(held.message, message, key=version_of)
                own.reports[name] = Report(latest, max(held.newest, message["time"]))
                own.had_evidence = True

    def _assign(self, own, cluster, version, now):
        if own.version is None or version >= own.version:
            own.cluster, own.version, own.idle_since = cluster, version, now

    def _evict(self, own):
        by_source = defaultdict(list)
        for report in sorted(own.kept(), key=lambda report: report.newest):
            by_source[report.message["source"]].append(report)
        for source, reports in by_source.items():
            while len(reports) > self.catalogue["sources"][source].get("window", len(reports)):
                reports.pop(0).is_dropped = True
        while len(own.kept()) > self.max_reports:
            fullest = min(filter(None, by_source.values()), key=lambda r: (-len(r), r[0].newest))
            fullest.pop(0).is_dropped = True
        own.reports = {
            name: report
            for name, report in own.reports.items()
            if not report.is_dropped or report.message.get("revision")
        }

    def is_old(self, time, now):
        return self.lifetime is not None and time + self.lifetime <= now

    def _expire_objects(self, now):
        for own in self.objects.values():
            own.reports = {
                name: report
                for name, report in own.reports.items()
                if not self.is_old(report.message["time"], now)
            }
            if own.position and self.is_old(own.position["time"], now):
                own.position = None
            is_idle = own.version and not own.had_evidence
            if is_idle and self.is_old(max(own.version[1], own.idle_since), now):
                own.cluster = own.version = None

    def _expire_memberships(self, now):
        for cluster, held in self.memberships.items():
            has_probability = any(own.get("cluster_probability") for own in held.values())
            if not (has_probability and cluster in self.members):
                for level in [own for own in held if self.is_old(held[own]["time"], now)]:
                    del held[level]

    def _find_members(self, now):
        self.members = {}
        for identity in sorted(self.objects, key=lambda own: self.levels.index(own[0])):
            own, is_unit = self.objects[identity], identity in self.members
            if own.cluster and (is_unit or own.evidence()):
                membership = self.memberships[own.cluster].get(identity[0])
                if membership and own.version < version_of(membership):
                    own.cluster = None
                else:
                    self.members.setdefault(own.cluster, []).append(identity)
            has_evidence = is_unit or bool(own.kept())
            if own.had_evidence and not has_evidence:
                own.idle_since = now
            own.had_evidence = has_evidence
        for cluster in self.members:
            self.objects[cluster].had_evidence = True

    def probability_of(self, cluster):
        newest = max(self.memberships[cluster].values(), key=version_of, default={})
        return newest.get("cluster_probability")

    def masses_of(self, vehicle):
        """Its reports, pooled by each source's `repeats`, and combined by Dempster's rule."""
        by_source, reports = defaultdict(list), []
        for message in sorted(self.objects[vehicle].evidence(), key=lambda own: own["time"]):
            reliability = self.catalogue["sources"][message["source"]]["reliability"]
            about = self.catalogue["types"], self.catalogue["groups"], reliability
            by_source[message["source"]].append(oracle.masses_of(message["propositions"], *about))
        for source, masses in by_source.items():
            repeats = self.catalogue["sources"][source]["repeats"]
            if repeats == "average":
                focals = {focal for own in masses for focal in own}
                totals = {focal: sum(own.get(focal, 0) for own in masses) for focal in focals}
                masses = [{focal: Fraction(total, len(masses)) for focal, total in totals.items()}]
            reports += masses[-1:] if repeats == "latest" else masses
        return oracle.precombine(reports)

    def plain_feed(self):
        """All that still counts, once each, and with nothing left to overrule, evict or expire."""
        feed = [
            {"level": level, "cluster_id": name, "members": [], "overridable": True, "time": 10**15}
            | {"cluster_probability": self.probability_of((level, name))}
            for level, name in self.members
        ]
        for (level, name), own in self.objects.items():
            about = {"object_level": level, "object_id": name}
            for report in own.kept():
                unwanted = ("position", "cluster_id", "level")
                feed.append({k: v for k, v in report.message.items() if k not in unwanted})
            if own.position:
                feed.append(about | {key: own.position[key] for key in ("position", "time")})
            if (level, name) in self.members.get(own.cluster, ()):
                revision, time = own.version
                home = {"level": own.cluster[0], "cluster_id": own.cluster[1], "time": time}
                feed.append(about | home | {"overridable": revision == OVERRIDABLE})
        return feed
