"""Classify clusters and feeds from Python, with no broker."""

import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

from forceagg.catalogue.model import Catalogue, Level
from forceagg.contract import limits
from forceagg.contract.errors import InputError, Reason, quoted, validated
from forceagg.contract.events import Arrival, PositionUpdate, Report, TimeSource
from forceagg.contract.fields import as_name
from forceagg.contract.inputs import InputSpec
from forceagg.contract.output import Classification
from forceagg.contract.settings import (
    ClusteringSettings,
    EngineSettings,
    InputSettings,
    RetentionSettings,
)
from forceagg.engine.evidence.dempster import TooManyFocalsError
from forceagg.engine.evidence.pools import PooledCombination
from forceagg.formats.envelopes.unwrapping import Content
from forceagg.formats.files.feeds import batches, read_feeds
from forceagg.formats.mapping.inputs import Inputs
from forceagg.formats.readers.native import LEFT_OUT, PartlyRefused
from forceagg.formats.readers.reader import Reader
from forceagg.formats.values.field_map import squash
from forceagg.formats.values.parsing import Warnings, as_json
from forceagg.fusion.clusters import encoder
from forceagg.fusion.clusters.scoring import Job, new_engine
from forceagg.fusion.clusters.state import ClusterState, Member, likeliest_count, member_name
from forceagg.fusion.objects.sensors import SensorTracks
from forceagg.offline.players import new_replay

ReportLike = Sequence[Mapping[str, Any]] | Mapping[str, Any]
"""A list of propositions, or a dictionary as in a report message."""

_DEFAULTS = EngineSettings()
_LATEST = 2**62
_SET_ASIDE = ("objectid", "objectlevel", "clusterid")
"""Fields of a report that the arguments of `set` stand for."""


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
        self._reader = Reader(catalogue, InputSettings(), InputSpec(from_flags=True))
        self._state = ClusterState((self._level.key, cluster_id))
        self._version = 0

    def set(
        self, object_id: str, reports: Iterable[ReportLike], object_level: str | None = None
    ) -> None:
        """Add a member, or replace all its reports. With no reports it is no member.

        `object_level` defaults to the level just below the cluster's.
        """
        level = self._object_level(object_level)
        combination, fixes, found = PooledCombination(), [], Warnings()
        for position, report in enumerate(reports):
            try:
                for event in self._read(object_id, report, level, position, found):
                    if isinstance(event, PositionUpdate):
                        fixes.append(event.fix)
                    elif isinstance(event, Report):
                        self._combine(combination, event, level)
            except InputError as error:
                raise error.within(f"{quoted(object_id)}[{position}]") from None
        _warn(text for _, text in dict.fromkeys(found))
        self.remove(object_id, object_level)
        if combination.size:
            name = self._member_name(object_id, level)
            member = Member(
                level.key, _text_of(object_id), combination.evidence(), combination.size
            )
            member.objects = 0 if level.rank else likeliest_count(member.evidence)
            self._state.members[name] = member
            if place := fixes and SensorTracks().resolve(
                max(fixes)._replace(time_source=TimeSource.NONE)
            ):
                self._state.places[name] = place

    def remove(self, object_id: str, object_level: str | None = None) -> None:
        """Take a member out, if it is in."""
        name = self._member_name(object_id, self._object_level(object_level))
        self._state.members.pop(name, None)
        self._state.places.pop(name, None)

    def classify(self) -> Classification:
        """The record that the service would publish; `dissolved` if there are no members."""
        held, draft = self._state, encoder.dissolved(self._level.name, self._cluster_id)
        if held.members:
            job = Job(self._catalogue, self._level, self._cluster_id, held.members)
            draft = job.run(self._engine).draft
        self._version += 1
        held.centre = held.find_centre()
        body = encoder.completed(draft, held, held.report(()))
        return Classification.model_validate_json(encoder.with_version(body, self._version))

    def _member_name(self, object_id: object, level: Level) -> str:
        return member_name(level.key, _text_of(object_id))

    def _object_level(self, name: str | None) -> Level:
        if name is None:
            return self._catalogue.levels[self._level.rank - 1]
        level = self._catalogue.level(name, "object_level")
        if level.rank >= self._level.rank:
            raise InputError("object_level", f"must be lower than {self._level.name!r}")
        return level

    def _read(
        self, object_id: str, report: ReportLike, level: Level, position: int, found: Warnings
    ) -> Sequence[object]:
        given = as_json(report)
        fields = given if isinstance(given, dict) else {"propositions": given}
        message = {key: value for key, value in fields.items() if squash(key) not in _SET_ASIDE}
        message |= {"object_id": as_json(object_id), "object_level": level.name}
        if "reportid" not in map(squash, message):
            message["report_id"] = 0
        events = self._reader.read(message, Arrival(0, position, TimeSource.NONE, _LATEST), found)
        # Of reports with the same time, the later in the list is the later.
        return [
            replace(event, report_id=f"{position:09}") if isinstance(event, Report) else event
            for event in events
        ]

    def _combine(self, combination: PooledCombination, report: Report, level: Level) -> None:
        if report.propositions is None:
            return
        masses = self._catalogue.masses(
            level, report.propositions, report.source, report.reliability
        )
        assert masses is not None, "the reader has checked the names"
        repeat = self._catalogue.repeat(report.source, (report.version.time, 0, report.report_id))
        try:
            combination.add(masses, repeat, limits.FOCAL_ELEMENTS)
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
    unit = Cluster(catalogue, level, state_budget=state_budget, error_bound=error_bound)
    for object_id, reports in objects.items():
        unit.set(object_id, reports)
    return unit.classify()


def replay(
    catalogue: Catalogue, feed: Iterable[Any] | str | PathLike[str], **settings: Any
) -> list[Classification]:
    """Each cluster's last record, as `forceagg replay --final` gives them.

    `feed` is a file, a DataFrame, or messages as dictionaries or bytes. `settings` are that
    command's flags, such as `cluster=True`. Raises `InputError` for the first
    message that is refused. A row whose cluster still counts only gets a warning, unless the feed
    has no other evidence.
    """
    models = InputSettings, RetentionSettings, EngineSettings, ClusteringSettings
    if unknown := settings.keys() - {name for model in models for name in model.model_fields}:
        raise InputError(min(unknown), "is no setting of replay")

    def given(model: type[Any]) -> Any:
        return validated(
            model, {key: settings[key] for key in settings.keys() & model.model_fields}
        )

    inputs, retention, engine, clustering = map(given, models)
    player = new_replay(catalogue, inputs, retention, engine, clustering.cluster)
    left_out = []
    for batch in batches(_contents(feed, player.inputs)):
        places, contents, specs = zip(*batch, strict=True)
        for position, error in player.ingest(contents, time.time_ns() // 1000, specs[0]):
            left_out.append(InputError(places[position], str(error), error.reason))
            if not isinstance(error, PartlyRefused):
                raise left_out[-1] from getattr(error, "original", None)
    if left_out and not player.has_evidence:
        raise left_out[0]
    more = f" (and {len(left_out) - 1} more)" if len(left_out) > 1 else ""
    _warn(f"{LEFT_OUT}: {error}{more}" for error in left_out[:1])
    records = player.final_records()
    _warn(player.warnings())
    return [Classification.model_validate_json(record) for record in records]


def _contents(feed: Any, inputs: Inputs) -> Iterator[tuple[str, Content, InputSpec]]:
    if isinstance(feed, str | PathLike):
        for entry in read_feeds([fspath(feed)], lambda text: _warn([text]), inputs):
            yield entry.place, entry.content, entry.spec
        return
    if len(inputs.listed) > 1:
        raise InputError("inputs", "must list only one input for messages that are in no file")
    (spec,) = inputs.listed or [inputs.default]
    for position, message in enumerate(
        feed.to_dict("records") if hasattr(feed, "to_dict") else feed
    ):
        content = message.encode() if isinstance(message, str) else message
        if isinstance(content, Mapping):
            content = as_json(content)
        elif not isinstance(content, bytes):
            content = InputError("message", f"must be a dictionary, not {quoted(message)}")
        yield f"[{position}]", content, spec


def _text_of(object_id: object) -> str:
    return as_name(object_id) or str(object_id)


def _warn(texts: Iterable[str]) -> None:
    for text in texts:
        warnings.warn(f"forceagg: {text}", stacklevel=3)
