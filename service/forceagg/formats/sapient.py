"""SAPIENT (BSI Flex 335) detection reports in JSON, read as this service's reports."""

from collections.abc import Sequence
from math import fsum
from typing import Any

from pydantic import BaseModel, Field, model_validator

from forceagg.catalogue.model import Catalogue
from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason
from forceagg.contract.events import Claim
from forceagg.contract.fields import Id, Share, Time, fold

_OTHER_KINDS = frozenset(
    {
        "registration",
        "registrationack",
        "statusreport",
        "task",
        "taskack",
        "alert",
        "alertack",
        "error",
    }
)
_UNKNOWN = "unknown"
_ONE_OBJECT = 0b10


def _plain(key: str) -> str:
    return fold(key).replace("_", "")


class _Proto(BaseModel):
    """Protobuf's JSON allows both camelCase and snake_case, and null for an absent field."""

    @model_validator(mode="before")
    @classmethod
    def _match_names(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        names = {_plain(name): name for name in cls.model_fields}
        found = {}
        for key, value in data.items():
            name = names.get(_plain(key))
            if name is not None and name in found:
                raise InputError(name, "is given twice, in different spellings")
            if name is not None and value is not None:
                found[name] = value
        return found


class _Class(_Proto):
    type: Id
    confidence: Share | None = None
    sub_class: list["_Class"] = Field([], max_length=limits.PROPOSITIONS)


class _Detection(_Proto):
    object_id: Id
    detection_confidence: Share = 1.0
    classification: list[_Class] = Field([], max_length=limits.PROPOSITIONS)


class SapientMessage(_Proto):
    timestamp: Time | None = None
    node_id: Id
    detection_report: _Detection


def is_other_kind(data: dict[str, Any]) -> bool:
    """Whether this is a SAPIENT message that holds no detection."""
    kinds = {_plain(key) for key, value in data.items() if value is not None}
    return "detectionreport" not in kinds and not kinds.isdisjoint(_OTHER_KINDS)


def claims_of(message: SapientMessage, catalogue: Catalogue, conditional: bool) -> list[Claim]:
    """One proposition for each class. What no class takes is left to ignorance."""
    classes = message.detection_report.classification
    masses: dict[str | None, float] = {}

    def spread(entry: _Class, name: str | None, mass: float) -> None:
        """Give `mass` to the sub-classes, and the rest to `name`, the nearest known class."""
        shares = _shares(entry.sub_class, 1.0 if conditional else mass)
        rest = mass
        for child, share in zip(entry.sub_class, shares, strict=True):
            own = catalogue.find(f"{entry.type.strip()}/{child.type.strip()}")
            if fold(child.type) != _UNKNOWN:
                own = own or catalogue.find(child.type)
            usable = own is not None and catalogue.sets[own] & catalogue.levels[0].kinds
            child_mass = share * mass if conditional else share
            spread(child, own if usable else name, child_mass)
            rest -= child_mass
        masses[name] = masses.get(name, 0.0) + rest

    for position, (entry, mass) in enumerate(zip(classes, _shares(classes, 1.0), strict=True)):
        field = f"detection_report.classification[{position}].type"
        known = fold(entry.type) != _UNKNOWN
        name = catalogue.spell([entry.type], catalogue.levels[0], field)[0] if known else None
        spread(entry, name, mass)
    claims: list[Claim] = [
        (_ONE_OBJECT, (name,), mass) for name, mass in masses.items() if name and mass > 1e-12
    ]
    if len(claims) > limits.PROPOSITIONS:
        cause = f"names {len(claims)} classes; the limit is {limits.PROPOSITIONS}"
        raise InputError("detection_report.classification", cause, Reason.LIMIT)
    return claims


def _shares(classes: Sequence[_Class], whole: float) -> list[float]:
    """Confidences, scaled down to `whole` if they pass it. Those not given share what is left."""
    given = [entry.confidence for entry in classes if entry.confidence is not None]
    total = fsum(given)
    scale = whole / total if total > whole else 1.0
    rest = max(0.0, whole - total) / max(1, len(classes) - len(given))
    return [rest if entry.confidence is None else entry.confidence * scale for entry in classes]
