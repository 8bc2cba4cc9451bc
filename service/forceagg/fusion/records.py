"""Write a cluster's scores as the record of `contract.output.Classification`."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import orjson

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract.events import Stamp
from forceagg.contract.times import format_time
from forceagg.engine.evidence.bitsets import elements
from forceagg.engine.evidence.composition import Composition
from forceagg.engine.evidence.masses import Evidence
from forceagg.engine.fitness.scoring import Scores
from forceagg.engine.selection import select
from forceagg.engine.slots import fill_slots
from forceagg.fusion.events import UnitReport

MAX_MEMBERS = 256
MAX_BYTES = 512 * 1024
_MAX_COUNTS = 10_000
"""Numbers in the composition's count lists, in all."""
_MAX_BELIEFS = 5
_NO_STAMP = Stamp(0, 0, 0, 0, False)


class Seat:
    """A member, as its cluster holds it."""

    __slots__ = ("entry", "evidence", "level", "object_id", "reports", "stamp", "time")

    def __init__(
        self,
        level: str,
        object_id: str,
        evidence: Evidence,
        reports: int,
        time: int | None = None,
        stamp: Stamp = _NO_STAMP,
    ) -> None:
        self.level = level
        self.object_id = object_id
        self.evidence = evidence
        self.reports = reports
        self.time = time
        self.stamp = stamp
        """That of its assignment."""
        self.entry: bytes | None = None
        """Its JSON in the record, kept until the member changes."""


class Draft(NamedTuple):
    """A record that lacks only its version."""

    body: bytes
    status: str
    unit: UnitReport | None

    def with_version(self, version: int) -> bytes:
        return b'%b,"version":%d}' % (self.body[:-1], version)


def dissolved(level_name: str, cluster_id: str, time: int | None) -> Draft:
    return Draft(orjson.dumps(_blank(level_name, cluster_id, time)), "dissolved", None)


def draft(
    catalogue: Catalogue, level: Level, cluster_id: str, seats: Sequence[Seat], scores: Scores
) -> Draft:
    templates, fitness, mass = level.frame.templates, scores.fitness, scores.mass
    status, ranking, winners = select(fitness, mass, catalogue.selection)
    time = max([seat.time for seat in seats if seat.time is not None], default=None)
    record = _blank(level.name, cluster_id, time)
    record["status"] = status
    record["ranking"] = [
        {"template": templates[own].name, "fitness": fitness[own], "mass": mass[own]}
        for own in ranking
    ]
    if status == "classified":
        record.update(record["ranking"][0])
    record["unexplained_mass"] = scores.unexplained_mass
    record["composition"], cut = _composition(catalogue, scores.composition)
    record["slots"] = [
        {
            "types": catalogue.names_of(types) if types > 0 else (),
            "asked": asked,
            "seen": seen,
            "missing": asked - seen if asked > seen else 0,
            "surplus": seen - asked if seen > asked else 0,
        }
        for types, asked, seen in fill_slots(templates[ranking[0]], [own.evidence for own in seats])
    ]
    record["member_count"] = len(seats)
    record["members"] = [
        orjson.Fragment(seat.entry or _entry(catalogue, seat)) for seat in _listed(catalogue, seats)
    ]
    record["truncated"] = ["composition"] * cut + ["members"] * (len(seats) > MAX_MEMBERS)
    record["exact"] = scores.error_bound == 0.0
    record["error_bound"] = scores.error_bound
    names = tuple([templates[own].name for own in winners])
    unit = UnitReport(names, sum([mass[own] for own in winners]), time)
    return Draft(_within_size(record), status, unit)


def _blank(level_name: str, cluster_id: str, time: int | None) -> dict[str, Any]:
    return {
        "level": level_name,
        "cluster_id": cluster_id,
        "status": "dissolved",
        "template": None,
        "fitness": None,
        "mass": None,
        "ranking": (),
        "unexplained_mass": 0.0,
        "composition": (),
        "slots": (),
        "member_count": 0,
        "members": (),
        "truncated": (),
        "exact": True,
        "error_bound": 0.0,
        "time": None if time is None else format_time(time),
    }


def _composition(catalogue: Catalogue, composition: Composition) -> tuple[list[Any], bool]:
    parts, cut = composition
    listed, room = [], _MAX_COUNTS
    for types, entries in parts:
        counts = []
        for count, mass in entries:
            if len(count) <= room:
                room -= len(count)
                counts.append({"count": [*count], "mass": mass})
        cut |= len(counts) < len(entries)
        if counts:
            listed.append({"types": catalogue.names_of(types), "counts": counts})
    return listed, cut


def _listed(catalogue: Catalogue, seats: Iterable[Seat]) -> list[Seat]:
    """Units come before plain objects, so that a cut list still shows the hierarchy."""
    levels = catalogue.by_key

    def place(seat: Seat) -> tuple[int, str, str]:
        level = levels.get(seat.level)
        return -level.rank if level else 0, seat.object_id, seat.level

    return sorted(seats, key=place)[:MAX_MEMBERS]


def _entry(catalogue: Catalogue, seat: Seat) -> bytes:
    focals, masses, conflict, _ = seat.evidence
    beliefs: list[dict[str, Any]] = []
    ignorance = 0.0
    for mass, (counts, types) in sorted(zip(masses, focals, strict=True), reverse=True):
        if counts < 0:
            ignorance = mass
        elif len(beliefs) < _MAX_BELIEFS:
            count = (1,) if counts == 0b10 else elements(counts)
            names = catalogue.names_of(types)
            beliefs.append({"count": count, "types": names, "mass": _rounded(mass)})
    level = catalogue.by_key.get(seat.level)
    entry = {
        "object_id": seat.object_id,
        "object_level": level.name if level else seat.level,
        "reports": seat.reports,
        "conflict": _rounded(conflict),
        "evidence": beliefs,
        "ignorance": _rounded(ignorance),
    }
    seat.entry = bytes(memoryview(orjson.dumps(entry)))
    return seat.entry


def _rounded(share: float) -> float:
    return round(share * 1e12) / 1e12


def _within_size(record: dict[str, Any]) -> bytes:
    """Halve the longest list until the record fits. The limits on a catalogue bound the rest."""
    while len(body := orjson.dumps(record)) > MAX_BYTES:
        name = max(("composition", "slots", "members"), key=lambda n: len(orjson.dumps(record[n])))
        if not record[name]:
            break
        record[name] = record[name][: len(record[name]) // 2]
        record["truncated"] = sorted({name, *record["truncated"]})
    return body
