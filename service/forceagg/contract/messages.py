"""The input messages, as they stand on the wire."""

from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, ConfigDict, Field, model_validator

from forceagg.contract import limits
from forceagg.contract.fields import (
    Counts,
    Id,
    Mass,
    Names,
    Revision,
    Share,
    Time,
    with_known_names,
)


class Message(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)
    _names: ClassVar[Any]

    @classmethod
    def __pydantic_init_subclass__(cls, **kwargs: Any) -> None:
        cls._names = dict.fromkeys(cls.model_fields).keys()

    @model_validator(mode="before")
    @classmethod
    def _match_names(cls, data: Any) -> Any:
        if isinstance(data, dict) and not data.keys() <= cls._names:
            return with_known_names(data, cls._names)
        return data


class Proposition(Message):
    """One alternative: this many objects, of these types, with this much mass."""

    mass: Mass
    count: Counts = Field(default_factory=lambda: 0b10, json_schema_extra={"default": 1})
    """A number, a list of the possible numbers, or a range."""
    types: Names | None = None
    """Types, groups or templates. Left out: any type that the object could have."""


Propositions = Annotated[list[Proposition], Field(max_length=limits.PROPOSITIONS)]


class _Versioned(Message):
    time: Time | None = None
    """ISO 8601 (UTC if it has no zone), or Unix seconds or milliseconds."""
    revision: Revision | None = None
    """The higher revision wins, then the later time, then the later arrival. Default 0."""


class ReportMessage(_Versioned):
    """What one source believes about one object."""

    model_config = ConfigDict(
        title="Report",
        json_schema_extra={
            "anyOf": [
                {"required": ["propositions"], "properties": {"propositions": {"type": "array"}}},
                {"required": ["retracted"], "properties": {"retracted": {"const": True}}},
            ]
        },
    )

    report_id: Id
    """With `object_id`, identifies the report, so that one delivered twice counts once."""
    object_id: Id
    propositions: Propositions | None = None
    """Mass left over goes to ignorance. A sum up to 1.01 is rescaled."""
    retracted: bool | None = None
    """True withdraws the report, as a version of it."""
    source: Id | None = None
    """The report is discounted by this source's reliability in the catalogue."""
    reliability: Share | None = None
    """The report's own discount. Default 1."""
    object_level: str | None = None
    """For a report about a unit, that unit's level. Default `object`."""


class AssignmentMessage(_Versioned):
    """Puts one object in a cluster, or gives a cluster's whole membership."""

    model_config = ConfigDict(
        title="Assignment",
        json_schema_extra={
            "oneOf": [
                {"required": ["object_id"], "properties": {"object_id": {"not": {"type": "null"}}}},
                {"required": ["members"], "properties": {"members": {"type": "array"}}},
            ]
        },
    )

    cluster_id: Id | None
    """Null takes the object out of its cluster."""
    object_id: Id | None = None
    members: Annotated[list[Id], Field(max_length=limits.MEMBERS)] | None = None
    """In place of `object_id`: assigns each, and drops members whose assignment is older."""
    level: str | None = None
    """The cluster's level. Default: the lowest."""
    object_level: str | None = None
    """Default: the level just below `level`."""
