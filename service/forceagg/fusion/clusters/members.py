"""A cluster's member, and its entry in the cluster's record."""

from typing import Any

import orjson

from forceagg.catalogue.model import Catalogue
from forceagg.contract.events import Version
from forceagg.engine.evidence.bitsets import elements
from forceagg.engine.evidence.masses import IGNORANCE, ONE_OBJECT, Evidence
from forceagg.engine.results import Role

_MAX_BELIEFS = 5
_NO_STAMP = Version(0, 0, 0, 0, False)


class Member:
    """A member, as its cluster holds it."""

    __slots__ = ("entry", "evidence", "level", "object_id", "reports", "time", "version")

    def __init__(
        self,
        level: str,
        object_id: str,
        evidence: Evidence,
        reports: int,
        time: int | None = None,
        version: Version = _NO_STAMP,
    ) -> None:
        self.level = level
        self.object_id = object_id
        self.evidence = evidence
        self.reports = reports
        self.time = time
        self.version = version
        """That of its assignment."""
        self.entry: bytes | None = None
        """The start of its JSON in the record, kept until the member changes."""


def member_entry(catalogue: Catalogue, seat: Member, role: Role) -> orjson.Fragment:
    rest = {
        "role": catalogue.names[role.kind],
        "role_probability": role.probability,
        "stray_probability": role.stray_probability,
        "symbol": catalogue.symbols[role.kind],
        "position": None,
    }
    return orjson.Fragment((seat.entry or _entry(catalogue, seat)) + orjson.dumps(rest)[1:])


def _entry(catalogue: Catalogue, seat: Member) -> bytes:
    evidence, ignorance = seat.evidence, 0.0
    beliefs: list[dict[str, Any]] = []
    for mass, focal in sorted(zip(evidence.masses, evidence.focals, strict=True), reverse=True):
        if focal == IGNORANCE:
            ignorance = mass
        elif len(beliefs) < _MAX_BELIEFS:
            counts, types = focal
            count = (1,) if counts == ONE_OBJECT else elements(counts)
            names = catalogue.names_of(types)
            beliefs.append({"count": count, "types": names, "mass": _rounded(mass)})
    level = catalogue.by_key.get(seat.level)
    entry = {
        "object_id": seat.object_id,
        "object_level": level.name if level else seat.level,
        "reports": seat.reports,
        "conflict": _rounded(evidence.conflict),
        "evidence": beliefs,
        "ignorance": _rounded(ignorance),
    }
    seat.entry = orjson.dumps(entry)[:-1] + b","
    return seat.entry


def _rounded(share: float) -> float:
    return round(share * 1e12) / 1e12
