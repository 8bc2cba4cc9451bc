"""Judge input messages against a catalogue, and turn them into events."""

from collections.abc import Sequence
from math import fsum
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from forceagg.catalogue.model import OBJECT_LEVEL, Catalogue, Level
from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason, from_validation
from forceagg.contract.events import (
    ANY_REVISION,
    Arrival,
    Assignment,
    Claim,
    Report,
    Roster,
    Stamp,
)
from forceagg.contract.fields import fold, parse_id
from forceagg.contract.messages import AssignmentMessage, Proposition, ReportMessage
from forceagg.contract.settings import InputSettings, ReportFormat, SubclassConfidence
from forceagg.contract.text import decode
from forceagg.contract.times import SECOND, format_time, parse_time
from forceagg.formats import sapient
from forceagg.formats.plain import PlainReports

_Model = TypeVar("_Model", bound=BaseModel)


def validated(model: type[_Model], data: object) -> _Model:
    try:
        result: _Model = model.__pydantic_validator__.validate_python(data)
    except ValidationError as error:
        raise from_validation(error) from None
    return result


def is_assignment(data: dict[str, Any]) -> bool:
    """Tell the two kinds apart where no topic does, as in a feed file."""
    keys = {fold(key).replace("_", "") for key in data}
    return keys.isdisjoint(("reportid", "propositions", "nodeid")) and any(
        key.startswith(("cluster", "member")) for key in keys
    )


def claims_of(
    propositions: Sequence[Proposition], catalogue: Catalogue, level: Level
) -> list[Claim]:
    claims: list[Claim] = []
    try:
        for proposition in propositions:
            names = proposition.types and catalogue.spell(proposition.types, level, "types")
            claims.append((proposition.count, names, proposition.mass))
    except InputError as error:
        raise error.within(f"propositions[{len(claims)}]") from None
    total = fsum([claim[2] for claim in claims])
    if total > limits.MASS_SUM + 1e-12:
        raise InputError("propositions", f"each mass is a share of 1, but they sum to {total:.6g}")
    return claims


class Reader:
    """Every method raises `InputError` for a message that must be refused."""

    def __init__(self, catalogue: Catalogue, settings: InputSettings) -> None:
        self._catalogue = catalogue
        self._plain = PlainReports(catalogue)
        self._sapient = settings.report_format is ReportFormat.SAPIENT
        self._conditional = settings.sapient_subclasses is SubclassConfidence.CONDITIONAL
        self._skew = round(settings.max_clock_skew * SECOND)

    def subject(self, data: dict[str, Any]) -> str | None:
        """The object that a report is about, where that shows without reading the report."""
        object_id = data.get("object_id")
        return (
            object_id
            if type(object_id) is str and object_id.isascii() and not self._sapient
            else None
        )

    def report(self, data: dict[str, Any], arrival: Arrival) -> Report | None:
        """None for a SAPIENT message of another kind."""
        if self._sapient:
            return None if sapient.is_other_kind(data) else self._detection(data, arrival)
        return self.plain_report(data, arrival) or self.judged_report(data, arrival)

    def plain_report(self, data: dict[str, Any], arrival: Arrival) -> Report | None:
        """What `judged_report` would give, but sooner; or None."""
        claims, time = self._plain.claims(data), data.get("time")
        if claims is None:
            return None
        try:
            stamp = self._stamp(
                data.get("revision"), time if time is None else parse_time(time), arrival
            )
        except ValueError:
            return None
        trust = data.get("source"), data.get("reliability", 1.0)
        return Report(OBJECT_LEVEL, data["object_id"], data["report_id"], stamp, *trust, claims)

    def judged_report(self, data: dict[str, Any], arrival: Arrival) -> Report:
        message = validated(ReportMessage, data)
        level = self._catalogue.levels[0]
        if message.object_level is not None:
            level = self._catalogue.level(message.object_level, "object_level")
        if message.retracted:
            claims = None
        elif message.propositions is None:
            raise InputError("propositions", "is required, unless the report is retracted")
        else:
            claims = claims_of(message.propositions, self._catalogue, level)
        return Report(
            level.key,
            message.object_id,
            message.report_id,
            self._stamp(message.revision, message.time, arrival),
            message.source,
            1.0 if message.reliability is None else message.reliability,
            claims,
        )

    def _detection(self, data: dict[str, Any], arrival: Arrival) -> Report:
        message = validated(sapient.SapientMessage, data)
        return Report(
            OBJECT_LEVEL,
            message.detection_report.object_id,
            # A node has one opinion of an object, and each detection revises it.
            message.node_id,
            self._stamp(0, message.timestamp, arrival, "timestamp"),
            message.node_id,
            message.detection_report.detection_confidence,
            sapient.claims_of(message, self._catalogue, self._conditional),
        )

    def assignments(self, data: dict[str, Any], arrival: Arrival) -> list[Assignment | Roster]:
        """One assignment; or, for a whole membership, its roster and one for each member."""
        message = validated(AssignmentMessage, data)
        cluster_id = message.cluster_id
        level, object_level = self._levels(message)
        stamp = self._stamp(message.revision, message.time, arrival)
        if message.members is None:
            if message.object_id is None:
                raise InputError("object_id", "is required, unless members is given")
            return [Assignment(object_level, message.object_id, level, cluster_id, stamp)]
        if message.object_id is not None:
            raise InputError("members", "stands in place of object_id; give only one of them")
        if cluster_id is None:
            raise InputError("cluster_id", "must name the cluster that members belong to")
        members = list(dict.fromkeys(message.members))
        return [
            Roster(level, cluster_id, object_level, members, stamp),
            *(Assignment(object_level, own, level, cluster_id, stamp, True) for own in members),
        ]

    def unassignment(self, key: bytes | None, arrival: Arrival) -> Assignment:
        """A null value: its key is an object's id, or `level/id`."""
        if key is None:
            raise InputError("key", "is required with a null value, to name the object")
        object_id = decode(key, "key")
        level, slash, rest = object_id.partition("/")
        if slash and fold(level) in self._catalogue.by_key:
            object_id = rest
        else:
            level = OBJECT_LEVEL
        try:
            parse_id(object_id)
        except ValueError as error:
            raise InputError("key", str(error)) from None
        return Assignment(
            fold(level), object_id, "", None, self._stamp(ANY_REVISION, None, arrival)
        )

    def _levels(self, message: AssignmentMessage) -> tuple[str, str]:
        levels = self._catalogue.levels
        level = levels[1]
        if message.level is not None:
            level = self._catalogue.level(message.level, "level")
            if level.rank == 0:
                raise InputError("level", "must be a level of units; 'object' holds no clusters")
        below = levels[level.rank - 1]
        if message.object_level is not None:
            below = self._catalogue.level(message.object_level, "object_level")
            if below.rank >= level.rank and message.cluster_id is not None:
                cause = f"{below.name!r} must be lower than the cluster's level, {level.name!r}"
                raise InputError("object_level", cause)
        return level.key, below.key

    def _stamp(
        self, revision: int | None, time: int | None, arrival: Arrival, field: str = "time"
    ) -> Stamp:
        received, offset, dated, now = arrival
        if received > now + self._skew:
            received = now
        if time is None:
            return Stamp(revision or 0, received, received, offset, dated)
        if time > now + self._skew:
            cause = (
                f"{format_time(time)} is more than {self._skew / SECOND:g} s in the future; "
                "mend the sender's clock, or raise --max-clock-skew"
            )
            raise InputError(field, cause, Reason.FUTURE)
        return Stamp(revision or 0, time, received, offset, True)
