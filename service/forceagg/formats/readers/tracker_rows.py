"""A short cut for the commonest message: a label and a confidence on one vehicle.

It may have a time, a source, a latitude and a longitude, and a cluster. What its keys decide is
worked out once for all messages with those keys. A row with anything unusual in it is left to
`NativeReader`, which alone gives errors and warnings. A property test holds the two alike.
"""

from functools import lru_cache

from forceagg.catalogue.model import OBJECT_LEVEL, Catalogue
from forceagg.contract.events import (
    Arrival,
    Assignment,
    Input,
    LatLon,
    PositionUpdate,
    Proposition,
    Report,
)
from forceagg.contract.fields import parse_id
from forceagg.contract.settings import InputSettings
from forceagg.contract.times import SECOND, YEAR, parse_time
from forceagg.engine.evidence.masses import ONE_OBJECT
from forceagg.formats.envelopes import debezium
from forceagg.formats.envelopes.unwrapping import Message
from forceagg.formats.readers.native import NOISE
from forceagg.formats.readers.report_ids import content_id
from forceagg.formats.values.field_map import ABSENT, FIELDS, FieldMap
from forceagg.formats.values.parsing import NO_IDS

_READ_HERE = ("object_id", "cluster_id", "confidence", "time", "source", "lat", "lon")


class TrackerRowReader:
    def __init__(self, catalogue: Catalogue, settings: InputSettings) -> None:
        self._catalogue = catalogue
        self._skew = round(settings.max_clock_skew * SECOND)
        self._cluster_level = catalogue.levels[1].key
        self._names = {
            name: (name,)
            for name, types in catalogue.sets.items()
            if types & catalogue.levels[0].kinds
        }
        self._fits = lru_cache(maxsize=256)(self._keys_fit)

    def _keys_fit(self, keys: FieldMap) -> bool:
        has_errors = keys.version_error or keys.report_error or keys.assignment_error
        return (
            len(keys.labels) == 1
            and not (has_errors or keys.name or debezium.MARK in keys.others)
            and all(getattr(keys, one) is ABSENT for one in FIELDS if one not in _READ_HERE)
            and not any(map(self._catalogue.find, keys.others))
            and (keys.is_assignment or keys.cluster_id is ABSENT)
        )

    def read(self, data: Message, keys: FieldMap, arrival: Arrival) -> list[Input] | None:
        """None if it is no such row."""
        if not self._fits(keys):
            return None
        label, mass = data[keys.labels[0]], data.get(keys.confidence)
        names = self._names.get(label) if type(label) is str else None
        if names is None or type(mass) is not float or not 0.0 < mass <= 1.0:
            return None
        try:
            object_id = parse_id(data.get(keys.object_id))
            cluster_id = None if keys.cluster_id is ABSENT else parse_id(data[keys.cluster_id])
            source = None if keys.source is ABSENT else parse_id(data[keys.source])
            time = None if keys.time is ABSENT else parse_time(data[keys.time])
            version = arrival.version(0, time, self._skew)
        except ValueError:
            return None
        if cluster_id == NOISE or object_id in NO_IDS or (time is not None and time < YEAR):
            return None
        propositions: list[Proposition] = [(ONE_OBJECT, names, mass)]
        report_id = content_id(data, keys, version, (source, 1.0), propositions)
        events: list[Input] = [
            Report(OBJECT_LEVEL, object_id, report_id, version, source, 1.0, propositions)
        ]
        if keys.has_position:
            lat, lon = data.get(keys.lat), data.get(keys.lon)
            if not (type(lat) is type(lon) is float and 0 < abs(lat) <= 90 and 0 < abs(lon) <= 180):
                return None
            fix = version.fix(LatLon(lat, lon))
            events.append(PositionUpdate(OBJECT_LEVEL, object_id, fix, version.received))
        if cluster_id is not None:
            level = self._cluster_level
            events.append(Assignment(OBJECT_LEVEL, object_id, level, cluster_id, version, True))
        return events
