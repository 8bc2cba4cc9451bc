"""Publish each object's state to the objects topic, for a clustering service to read."""

from typing import Any

import orjson

from forceagg.catalogue.model import Catalogue
from forceagg.contract.times import format_time
from forceagg.fusion.changes import Changes
from forceagg.fusion.clusters.encoder import evidence_fields
from forceagg.fusion.events import Identity, TimedPosition
from forceagg.fusion.objects.reports import Combined
from forceagg.fusion.objects.state import ObjectState
from forceagg.fusion.serde import changelog

MAX_BELIEFS = 32
_MAX_BYTES = 256 * 1024


class ObjectPublisher:
    """Writes the records of `contract.output.ObjectRecord`, and their tombstones.

    The changelog notes which objects are on the topic. So those that expire while publishing is
    turned off get their tombstones when it is turned on again.
    """

    def __init__(self, catalogue: Catalogue, changes: Changes) -> None:
        self._catalogue = catalogue
        self._changes = changes
        self.on_topic: dict[Identity, str] = {}
        """Each with the level's name in its record's key."""

    def publish(self, state: ObjectState, combined: Combined, place: TimedPosition | None) -> None:
        """An object that has neither evidence nor a position gets a tombstone."""
        identity = state.identity
        level, earlier = self._catalogue.by_key.get(identity[0]), self.on_topic.get(identity)
        name = level.name if level and (state.has_evidence or place) else None
        if name != earlier:
            self._changes.store(*changelog.on_topic_record(identity, name), earlier is not None)
            if earlier is not None:
                self._changes.objects[f"{earlier}/{identity[1]}"] = None
                del self.on_topic[identity]
        if name is not None:
            self.on_topic[identity] = name
            value = self._encode(name, state, combined, place)
            self._changes.objects[f"{name}/{identity[1]}"] = value

    def _encode(
        self, level_name: str, state: ObjectState, combined: Combined, place: TimedPosition | None
    ) -> bytes:
        reports, evidence, evidence_time, _ = combined
        _, (_, types) = max(zip(evidence.masses, evidence.focals, strict=True))
        symbol = self._catalogue.blank_symbols[state.identity[0]]
        if types > 0 and types.bit_count() == 1:
            symbol = self._catalogue.symbols[types.bit_length() - 1]
        record = {
            "object_id": state.identity[1],
            "object_level": level_name,
            "reports": reports,
            **evidence_fields(self._catalogue, evidence, MAX_BELIEFS),
            "evidence_time": _formatted(evidence_time),
            "position": place and place.position._asdict(),
            "position_time": _formatted(place.time if place else None),
            "assignment": self._assignment(state),
            "symbol": symbol,
        }
        while len(value := orjson.dumps(record, default=list)) > _MAX_BYTES:
            record["evidence"].pop()
        return memoryview(value).tobytes()

    def _assignment(self, state: ObjectState) -> dict[str, Any] | None:
        if state.version is None:
            return None
        level = self._catalogue.by_key.get(state.cluster[0]) if state.cluster else None
        return {
            "level": level and level.name,
            "cluster_id": state.cluster[1] if state.cluster and level else None,
            "overridable": state.version.is_overridable,
            "time": format_time(state.version.time),
        }


def _formatted(time: int | None) -> str | None:
    return None if time is None else format_time(time)
