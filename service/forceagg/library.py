"""Classify clusters from Python, with no broker and no messages."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason, quoted
from forceagg.contract.messages import ReportMessage
from forceagg.contract.output import Classification
from forceagg.contract.settings import EngineSettings
from forceagg.engine.evidence.dempster import Combination, TooManyFocalsError
from forceagg.formats.reader import claims_of, validated
from forceagg.fusion import records
from forceagg.fusion.partition import new_engine

ReportLike = Sequence[Mapping[str, Any]] | Mapping[str, Any]
"""A list of propositions, or a dictionary with `propositions`, `source` and `reliability`."""

_DEFAULTS = EngineSettings()


class Cluster:
    """One cluster, to classify again and again as its members change. Not thread-safe.

    `level` defaults to the lowest. The other arguments are the settings of the same names.
    Every method raises `InputError` for bad input, and then changes nothing.
    """

    def __init__(
        self,
        catalogue: Catalogue,
        level: str | None = None,
        *,
        cluster_id: str = "cluster",
        state_budget: int = _DEFAULTS.state_budget,
        error_bound: float = _DEFAULTS.error_bound,
    ) -> None:
        self._catalogue = catalogue
        self._level = catalogue.levels[1] if level is None else catalogue.level(level, "level")
        if self._level.rank == 0:
            raise InputError("level", "must be a level of units; 'object' holds no clusters")
        self._cluster_id = cluster_id
        settings = {"state_budget": state_budget, "error_bound": error_bound, "cache_mb": 64}
        self._engine = new_engine(validated(EngineSettings, settings))
        self._seats: dict[str, records.Seat] = {}
        self._version = 0

    def set(
        self, object_id: str, reports: Iterable[ReportLike], object_level: str | None = None
    ) -> None:
        """Add a member, or replace all its reports. With no reports it is no member.

        `object_level` defaults to the level just below the cluster's.
        """
        level = self._object_level(object_level)
        combination = Combination()
        for position, report in enumerate(reports):
            try:
                self._combine(combination, object_id, report, level)
            except InputError as error:
                raise error.within(f"{quoted(object_id)}[{position}]") from None
        self.remove(object_id, object_level)
        if combination.size:
            evidence = combination.evidence()
            seat = records.Seat(level.key, str(object_id), evidence, combination.size)
            self._seats[f"{level.key}/{object_id}"] = seat

    def remove(self, object_id: str, object_level: str | None = None) -> None:
        """Take a member out, if it is in."""
        self._seats.pop(f"{self._object_level(object_level).key}/{object_id}", None)

    def classify(self) -> Classification:
        """The record that the service would publish; `dissolved` if there are no members."""
        draft = records.dissolved(self._level.name, self._cluster_id, None)
        if self._seats:
            members = {name: seat.evidence for name, seat in self._seats.items()}
            scores = self._engine.score(self._level.frame, members)
            seats = list(self._seats.values())
            draft = records.draft(self._catalogue, self._level, self._cluster_id, seats, scores)
        self._version += 1
        return Classification.model_validate_json(draft.with_version(self._version))

    def _object_level(self, name: str | None) -> Level:
        if name is None:
            return self._catalogue.levels[self._level.rank - 1]
        level = self._catalogue.level(name, "object_level")
        if level.rank >= self._level.rank:
            raise InputError("object_level", f"must be lower than {self._level.name!r}")
        return level

    def _combine(
        self, combination: Combination, object_id: str, report: ReportLike, level: Level
    ) -> None:
        fields = report if isinstance(report, Mapping) else {"propositions": report}
        message = validated(ReportMessage, {"report_id": 0, **fields, "object_id": object_id})
        if message.retracted:
            return
        if message.propositions is None:
            raise InputError("propositions", "is required; a report is a list of propositions")
        claims = claims_of(message.propositions, self._catalogue, level)
        reliability = 1.0 if message.reliability is None else message.reliability
        masses = self._catalogue.masses(level, claims, message.source, reliability)
        assert masses is not None, "claims_of has checked the names"
        try:
            combination.add(masses, limits.FOCAL_ELEMENTS)
        except TooManyFocalsError:
            cause = f"make more than {limits.FOCAL_ELEMENTS} focal elements"
            raise InputError("propositions", cause, Reason.LIMIT) from None


def classify(
    catalogue: Catalogue,
    objects: Mapping[str, Iterable[ReportLike]],
    level: str | None = None,
    *,
    state_budget: int = _DEFAULTS.state_budget,
    error_bound: float = _DEFAULTS.error_bound,
) -> Classification:
    """Classify one cluster, given each object's reports. Raises `InputError`."""
    cluster = Cluster(catalogue, level, state_budget=state_budget, error_bound=error_bound)
    for object_id, reports in objects.items():
        cluster.set(object_id, reports)
    return cluster.classify()
