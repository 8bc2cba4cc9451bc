"""What a map needs of a classification. Records of earlier releases lack some of it."""

from pydantic import BaseModel, ValidationError, computed_field

from forceagg.catalogue.model import OBJECT_LEVEL
from forceagg.contract.output import Position, Status, Symbol


class MemberSummary(BaseModel):
    object_id: str
    object_level: str
    role: str | None = None
    role_probability: float | None = None
    stray_probability: float | None = None
    symbol: Symbol | None = None
    position: Position | None = None

    @property
    def key(self) -> str:
        return f"{self.object_level}/{self.object_id}"


class Summary(BaseModel):
    level: str
    cluster_id: str
    status: Status
    template: str | None
    probability: float | None = None
    cluster_probability: float | None = None
    fitness: float | None
    mass: float | None
    exact: bool
    member_count: int
    symbol: Symbol | None = None
    position: Position | None = None
    time: str | None = None

    @computed_field  # type: ignore[prop-decorator]
    @property
    def joint_probability(self) -> float | None:
        """The chance that both the cluster and its name are right. Judge a unit by this."""
        if self.probability is None or self.cluster_probability is None:
            return self.probability
        return round(self.probability * self.cluster_probability, 12)


class UnitSummary(Summary):
    members: list[MemberSummary]

    @property
    def children(self) -> list[str]:
        """The keys of the members that are units."""
        return [member.key for member in self.members if member.object_level != OBJECT_LEVEL]

    @property
    def vehicles(self) -> list[MemberSummary]:
        """The plain objects that have a position."""
        return [one for one in self.members if one.object_level == OBJECT_LEVEL and one.position]


def summary_of(record: bytes) -> UnitSummary | None:
    """None if the record is no classification."""
    try:
        return UnitSummary.model_validate_json(record)
    except ValidationError:
        return None
