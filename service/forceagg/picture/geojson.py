"""The force as a GeoJSON feature collection (RFC 7946)."""

from collections.abc import Iterable, Iterator
from typing import Any

import orjson

from forceagg.catalogue.model import OBJECT_LEVEL
from forceagg.contract.output import Position
from forceagg.picture.summaries import UnitSummary, summary_of


def feature_collection(records: Iterable[bytes], level: str | None = None) -> bytes:
    """A feature for each unit, and for each listed vehicle that has a position."""
    units = {f"{unit.level}/{unit.cluster_id}": unit for unit in map(summary_of, records) if unit}
    features = [one for one in _features(units) if level in (None, one["properties"]["level"])]
    return orjson.dumps({"type": "FeatureCollection", "features": features})


def _features(units: dict[str, UnitSummary]) -> Iterator[dict[str, Any]]:
    parents = {child: key for key, unit in units.items() for child in unit.children}
    for key, unit in sorted(units.items()):
        facts = unit.model_dump(exclude={"members", "position"})
        yield _feature(key, unit.position, facts | {"parent": parents.get(key)})
        for vehicle in unit.vehicles:
            facts = vehicle.model_dump(exclude={"object_level", "position"})
            yield _feature(
                vehicle.key, vehicle.position, {"level": OBJECT_LEVEL, **facts, "parent": key}
            )


def _feature(key: str, position: Position | None, properties: dict[str, Any]) -> dict[str, Any]:
    point = position and {"type": "Point", "coordinates": [position.lon, position.lat]}
    return {"type": "Feature", "id": key, "geometry": point, "properties": properties}
