"""Encode a cluster's scores as the JSON of `contract.output.Classification`.

Scoring gives a `draft`. Positions, times, strength and version are added to its bytes later, so
that a cluster which has only moved is not encoded again.
"""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import orjson

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract.times import format_time
from forceagg.engine.evidence.bitsets import elements
from forceagg.engine.evidence.masses import IGNORANCE, ONE_OBJECT, Evidence
from forceagg.engine.results import Composition, Posteriors, Role, Scores
from forceagg.engine.selection import Decision
from forceagg.engine.slots import ANY_TYPE, fill_slots, reading_by_evidence, reading_by_role
from forceagg.fusion.clusters.context import Explanation
from forceagg.fusion.clusters.state import ClusterState, Draft, Member, member_name
from forceagg.fusion.events import TimedPosition, UnitReport

MAX_MEMBERS = 256
MAX_BYTES = 472 * 1024
"""Of a draft. Positions and times bring a record to 512 KiB at most."""
_MAX_BELIEFS = 5
_MAX_COUNTS = 10_000
"""Numbers in the composition's count lists, in all."""
_dumps = partial(orjson.dumps, default=list)
_NO_POSITION = b'"position":null'
"""Users' text cannot hold this, because JSON escapes its quotes."""


def completed(draft: Draft, cluster: ClusterState, unit: UnitReport) -> bytes:
    """All but the version. `unit` sums up the cluster's members."""
    first, *rests = draft.body.split(_NO_POSITION)
    parts = [first]
    for listed, rest in zip(draft.listed, rests, strict=False):
        name = member_name(listed.level, listed.object_id)
        place, reason = cluster.places.get(name), cluster.left_out.get(name)
        seen = _time(_later(cluster.members.get(name, listed).reported_at, place))
        left_out = b'"%b"' % reason.encode() if reason else b"null"
        fields = b'%b,"position_left_out":%b,"last_seen":%b' % (_position(place), left_out, seen)
        parts += fields, rest
    expected = draft.expected and min(max(unit.objects, draft.expected[0]), draft.expected[1])
    return b'%b,"strength":%b,"last_seen":%b,"cluster_probability":%b,%b,"time":%b' % (
        b"".join(parts),
        orjson.dumps({"seen": unit.objects, "expected": expected}),
        _time(_later(unit.reported_at, cluster.centre)),
        orjson.dumps(cluster.probability()),
        _position(cluster.centre),
        _time(_later(unit.time, cluster.centre)),
    )


def _later(time: int | None, place: TimedPosition | None) -> int | None:
    return time if place is None or place.time is None else max(time or 0, place.time)


@lru_cache(maxsize=1024)
def _time(time: int | None) -> bytes:
    return b"null" if time is None else b'"%b"' % format_time(time).encode()


def with_version(body: bytes, version: int) -> bytes:
    return b'%b,"version":%d}' % (body, version)


def _position(place: TimedPosition | None) -> bytes:
    if place is None:
        return _NO_POSITION
    lat, lon = place.position
    return b'"position":' + orjson.dumps({"lat": lat, "lon": lon})


def dissolved(level_name: str, cluster_id: str) -> Draft:
    return Draft(level_name, _within_size(_blank(level_name, cluster_id)), "dissolved", (), ())


def draft(
    catalogue: Catalogue,
    level: Level,
    cluster_id: str,
    members: Sequence[Member],
    scores: Scores,
    posteriors: Posteriors,
    decision: Decision,
    explanation: Explanation | None = None,
) -> Draft:
    """`members` are in the order of the roles."""
    first_kind, best = level.population.type_count, decision.ranking[0]
    record = _blank(level.name, cluster_id)
    record["status"] = decision.status
    record["ranking"] = _ranking(catalogue, level, scores, posteriors, decision.ranking)
    record["symbol"] = catalogue.blank_symbols[level.key]
    if decision.status == "classified":
        record.update(record["ranking"][0], symbol=catalogue.symbols[first_kind + best])
    if explanation is not None:
        record["context"] = explanation.fields
        for entry, template in zip(record["ranking"], decision.ranking, strict=True):
            entry["own_probability"] = explanation.own_probabilities[template]
    record["unknown_probability"] = posteriors.unknown
    record["unexplained_mass"] = scores.unexplained_mass if level.fixed else None
    record["composition"], cut = _composition(catalogue, scores.composition)
    record["slots"] = _slots(catalogue, level, best, members, posteriors.roles)
    record["member_count"] = len(members)
    listed = members[:MAX_MEMBERS]
    record["members"] = [
        _member_entry(catalogue, *pair) for pair in zip(listed, posteriors.roles, strict=False)
    ]
    record["truncated"] = ["composition"] if cut else []
    if len(members) > MAX_MEMBERS:
        record["truncated"].append("members")
    record["exact"] = scores.error_bound == 0.0 and (posteriors.exact or catalogue.method.is_papers)
    record["error_bound"] = scores.error_bound
    record["probability_exact"] = posteriors.exact
    names = catalogue.names
    beliefs = [
        (tuple([names[first_kind + at] for at in kinds]), mass) for kinds, mass in decision.upwards
    ]
    expected = None if decision.status == "unclassified" else catalogue.strengths[first_kind + best]
    body = _within_size(record)
    return Draft(level.name, body, decision.status, tuple(beliefs), listed, expected)


def _blank(level_name: str, cluster_id: str) -> dict[str, Any]:
    return {
        "level": level_name,
        "cluster_id": cluster_id,
        "status": "dissolved",
        "template": None,
        "fitness": None,
        "mass": None,
        "probability": None,
        "unknown_probability": None,
        "symbol": None,
        "ranking": (),
        "unexplained_mass": 0.0,
        "composition": (),
        "slots": (),
        "member_count": 0,
        "members": (),
        "truncated": (),
        "exact": True,
        "error_bound": 0.0,
        "probability_exact": True,
    }


def _ranking(
    catalogue: Catalogue, level: Level, scores: Scores, posteriors: Posteriors, order: Sequence[int]
) -> list[dict[str, Any]]:
    names, chance = catalogue.names[level.population.type_count :], posteriors.templates
    fitness: Sequence[float | None] = scores.fitness
    mass: Sequence[float | None] = scores.mass
    if len(level.fixed) < len(order):
        fitness, mass = (
            list(map(dict(zip(level.fixed, values, strict=True)).get, range(len(order))))
            for values in (fitness, mass)
        )
    return [
        {"template": names[at], "fitness": fitness[at], "mass": mass[at], "probability": chance[at]}
        for at in order
    ]


def _composition(catalogue: Catalogue, composition: Composition) -> tuple[list[Any], bool]:
    parts, cut = composition
    listed, room = [], _MAX_COUNTS
    for types, entries in parts:
        counts = []
        for count, mass in entries:
            if len(count) <= room:
                room -= len(count)
                counts.append({"count": count, "mass": mass})
        cut |= len(counts) < len(entries)
        if counts:
            listed.append({"types": catalogue.names_of(types), "counts": counts})
    return listed, cut


def _slots(
    catalogue: Catalogue,
    level: Level,
    template: int,
    members: Sequence[Member],
    roles: Sequence[Role],
) -> list[dict[str, Any]]:
    if catalogue.method.is_papers:
        readings = [reading_by_evidence(member.evidence) for member in members]
    else:
        readings = [
            reading_by_role(member.evidence, role)
            for member, role in zip(members, roles, strict=True)
        ]
    return [
        {
            "types": () if types == ANY_TYPE else catalogue.names_of(types),
            "asked": least,
            "asked_max": most if most > least else None,
            "seen": seen,
            "missing": least - seen if least > seen else 0,
            "surplus": seen - most if seen > most else 0,
        }
        for (types, least, most), seen in fill_slots(
            level.population.templates[template].slots, readings
        )
    ]


def _member_entry(catalogue: Catalogue, member: Member, role: Role) -> orjson.Fragment:
    if member.encoded is None:
        member.encoded = orjson.dumps(_member_evidence(catalogue, member))[:-1] + b","
    rest = {
        "role": catalogue.names[role.kind],
        "role_probability": role.probability,
        "stray_probability": role.stray_probability,
        "symbol": catalogue.symbols[role.kind],
        "position": None,
    }
    return orjson.Fragment(member.encoded + orjson.dumps(rest)[1:])


def _member_evidence(catalogue: Catalogue, member: Member) -> dict[str, Any]:
    level = catalogue.by_key.get(member.level)
    return {
        "object_id": member.object_id,
        "object_level": level.name if level else member.level,
        "reports": member.reports,
        **evidence_fields(catalogue, member.evidence, _MAX_BELIEFS),
    }


def evidence_fields(catalogue: Catalogue, evidence: Evidence, most: int) -> dict[str, Any]:
    """The conflict, the `most` heaviest focal elements, and the ignorance."""
    beliefs: list[dict[str, Any]] = []
    ignorance = 0.0
    for mass, focal in sorted(zip(evidence.masses, evidence.focals, strict=True), reverse=True):
        if focal == IGNORANCE:
            ignorance = mass
        elif len(beliefs) < most:
            counts, types = focal
            count = (1,) if counts == ONE_OBJECT else elements(counts)
            names = catalogue.names_of(types)
            beliefs.append({"count": count, "types": names, "mass": _rounded(mass)})
    conflict = _rounded(evidence.conflict)
    return {"conflict": conflict, "evidence": beliefs, "ignorance": _rounded(ignorance)}


def _rounded(mass: float) -> float:
    return round(mass * 1e12) / 1e12


def _within_size(record: dict[str, Any]) -> bytes:
    """The JSON without its closing brace. The longest list is halved until the record fits."""
    while len(body := _dumps(record)) > MAX_BYTES:
        name = max(("composition", "slots", "members"), key=lambda n: len(_dumps(record[n])))
        if not record[name]:
            break
        record[name] = record[name][: len(record[name]) // 2]
        record["truncated"] = sorted({name, *record["truncated"]})
    return body[:-1]
