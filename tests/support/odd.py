"""Odd values, and messages of every format that have one of them in each field in turn."""

import csv
import io
import json
from xml.sax.saxutils import quoteattr

from tests.support.feeds import assignment, membership, report, retraction
from tests.support.refusals import proposing

HUGE = [10**400, -(10**400), 2**63, 2**64, 1e308, 5e-324, "1e999", "9" * 400, "9" * 5000, "x" * 257]
EMPTY = [None, "", " ", [], {}, [[]], [None], "nan", float("nan"), "\0", "\x1f", "\ud800"]
NESTED = [[1, 1000], ["MBT"], [[[{"a": [{}]}]]], {"": {"": 1}}, {"type": [], "coordinates": {}}]
SMALL = [0, 1, -1, 1.0, 1.004, 1.008, -0.0, 1000, 1001, True, "٣", "²", "tank-platoon", "9%", "|"]
TIMES = [
    *("Sun, 01 Mar 2026 1772359200000:00 GMT", "Sun, 01 Mar 2026 10:00 +9999"),
    *("Sun, 99999999999999 Mar 2026 10:00 GMT", "Sun, 01 Mar 0000 10:00 GMT", "Sun, , 2026 : GMT"),
    *("0001-01-01T00:00+23:59", "9999-12-31T23:59-23:59", "9999-12-31T23:59:59.999999Z"),
    *("2026-02-30T10:00:00Z", "2026-03-01T24:00:60Z", "2026-03-01T10:00:00+99:00", "2026-W54-9"),
    *("311000ZFEB26", "011000JMAR0000", "012400MJAN0001", "13.13.2026 25:61", "1.1.0001 0:00 +23"),
    *("31 Dec 9999 11:59 PM -23:59", "23:59", "20260301", 253_402_300_800, 2_958_466.5, -1e-9),
]
POSITIONS = [
    *("90°00'00.1\"N 180°00'01\"E", "58°60'N", "N 9999999 E 9", "1e308N 1e308E", "N-E-", "٣٨N ٣٤E"),
    *("99ZZZ00", "00CAA00", "61XAA9999999999", "ZAH0000000000", "32XMH12", "33VVE4110073"),
    *("POINT (1e999 1)", "POINT (nan nan)", "POLYGON ((1 2))", "POLYGON ((0 0, 0 0, 0 0, 0 0))"),
    *("SRID=" + "9" * 5000 + ";POINT (1 2)", "MULTIPOINT (EMPTY)", "LINESTRING (-180 90, 360 -90)"),
    {"lat": 10**400, "lon": "1e999"},
    {"type": "Point", "coordinates": [10**400, None]},
    {"type": "LineString", "coordinates": [[1e308, 1], [10**400, 2]]},
    {"type": "GeometryCollection", "geometries": [{"type": "Point", "coordinates": []}]},
]
ODD = [*HUGE, *EMPTY, *NESTED, *SMALL, *TIMES, *POSITIONS]

SAPIENT = {"format": "sapient"}
DEEPSTREAM = {"format": "deepstream", "time_format": "excel", "foreign_labels": "skip"}
MAPPED = {
    "each": "a.b",
    "columns": ["id", "time", "score", "label"],
    "confidence_scale": 100,
    "time_zone": "Europe/Stockholm",
    "fields": {"object_id": "{c.0}/{id}", "label": "v.t", "position": "p"},
}
LISTED = {"each": "found"}
DATED = {"time_format": "%d.%m.%Y %H:%M %z", "fields": {"time": "{day} {clock}"}}
MAPPINGS = [None, SAPIENT, DEEPSTREAM, MAPPED, LISTED, DATED]
ROW = {"object_id": "o", "cluster_id": "a", "label": "MBT", "score": 0.5, "lat": 1, "lon": 2}
_CLASSES = [{"type": "armour", "confidence": 0.9, "subClass": [{"type": "MBT", "confidence": 1}]}]
_UTM = {"x": 500000, "y": 5000000, "coordinateSystem": 5, "utmZone": "30U"}
_BEARING = {"azimuth": 1, "range": 2, "elevation": 3, "coordinateSystem": 2, "datum": 1}
_ZONE = {"modeDefinition": [{"detectionDefinition": [{"locationType": {"zone": "30U"}}]}]}
_LINE = {"type": "LineString", "coordinates": [[1, 2], [3, 4]]}
_FEATURE = {"type": "Feature", "properties": report("o"), "geometry": _LINE}
_VIEW = {"nodeLocation": {"x": 1, "y": 2}, "fieldOfView": {"rangeBearing": _BEARING}}
_STATED = {"time": "2024-01-01T00:00:00.5+01:00", "source": "radar", "reliability": 0.5}
_SEEN = {"id": "1", "MBT": {"confidence": 1}, "location": {"lat": 1, "lon": 2}}

MESSAGES = [
    (None, report("o", revision=1, **_STATED)),
    (None, proposing(mass="0.5", count=[1, 3], types=["armour", "TRUCK"])),
    (None, proposing(mass=1, count={"min": 1, "max": 5})),
    (None, retraction("o", time=1700000000)),
    (None, assignment("p", "c", level="company", object_level="object", overridable=True)),
    (None, membership("a", ["p", 1], cluster_probability=0.5)),
    (None, ROW | {"seen_at": 1, "gps_lat": 1, "gps_lon": 1, "place": 1, "tme": 1}),
    (None, {"object_id": "o", "scores": {"MBT": 0.5}, "position": {"lat": 1, "lon": 2}, "x": [1]}),
    (None, {"objectId": "o", "MBT": 0.5, "retracted": False, "level": "platoon", "cluster_id": -1}),
    (None, {"object_id": "o", "class": 0, "name": "mbt", "count": 2, "timestamp": 1, "mgrs": ""}),
    (None, {"schema": {}, "payload": {"specversion": "1", "data": [report("o")]}}),
    (None, {"specversion": "1", "data_base64": "e30="}),
    (None, {"op": "u", "before": report("o"), "after": {"object_id": "o", "label": {"string": 1}}}),
    (None, ROW | {"__deleted": "true", "time": 1700000000}),
    (
        None,
        {
            "type": "FeatureCollection",
            "features": [_FEATURE],
            "crs": {"properties": {"name": 4326}},
        },
    ),
    (None, {"columns": ["object_id", "label"], "data": [["o", "MBT"]]}),
    (None, report("o", time="13.03.2026 10:00 PM +01", lat="58°24'01\"N", lon="W 14 2,5")),
    (None, report("o", DTG="011000ZMAR26", WKT="SRID=4326;POLYGON ((1 2, 3 4, 5 2, 1 2))")),
    (None, report("o", date="1 Mar 2026", time="10:00", position="582401N 0140001E")),
    (SAPIENT, {"nodeId": "n", "detectionReport": {"objectId": "o", "classification": _CLASSES}}),
    (
        SAPIENT,
        {"nodeId": "n", "detectionReport": {"objectId": "o", "state": "x", "location": _UTM}},
    ),
    (SAPIENT, {"nodeId": "n", "detectionReport": {"objectId": "o", "rangeBearing": _BEARING}}),
    (SAPIENT, {"nodeId": "n", "timestamp": 5, "statusReport": _VIEW}),
    (SAPIENT, {"nodeId": "n", "registration": _ZONE}),
    (
        DEEPSTREAM,
        {"sensorId": "c", "@timestamp": 46082.5, "objects": ["1|1|2|3|4|Vehicle|#|MBT|1"]},
    ),
    (DEEPSTREAM, {"sensor": {"id": 1}, "object": _SEEN}),
    (MAPPED, {"a": {"b": [{"id": 1, "v": {"t": "MBT"}, "p": "33VVE411731"}]}, "c": [1], "time": 1}),
    (MAPPED, {"id": 1, "c": [1], "v": {"t": "MBT"}, "score": "9%", "scores": [1]}),
    (LISTED, {"time": 1, "count": 1, "found": [ROW]}),
    (DATED, ROW | {"day": "01.03.2026", "clock": "10:00 +0100"}),
]
"""Each with its mapping."""

_TABLES = [
    (None, ROW | {"report_id": 1, "count": 1, "revision": 1, "date": "1.3.2026", "time": "10:00"}),
    (None, {"cluster_id": "a", "members": "o|p", "level": "platoon", "time": 1700000000}),
    (None, {"object_id": "o", "MBT": 0.5, "position": "33VVE411731", "seen_at": 1}),
    (MAPPED, {"id": 1, "time": "2026-03-01 10:00", "score": 90, "label": "MBT"}),
]
_EVENT = {"uid": "o", "type": "a-h-G", "time": "2026-03-01T10:00:00Z", "lat": 1, "lon": 2}
_MINIMAL = dict(enumerate(["1", "1", "2", "3", "4", "Vehicle", "#", "MBT", "0.9"]))


def with_each_part_replaced(node, value):
    yield value
    if isinstance(node, dict):
        if isinstance(value, str):
            yield node | {value: 1}
        for key, child in node.items():
            yield from (node | {key: own} for own in with_each_part_replaced(child, value))
    elif isinstance(node, list) and node:
        yield from ([own, *node[1:]] for own in with_each_part_replaced(node[0], value))


def _with_each_text_replaced(fields, value):
    text = value if isinstance(value, str) else json.dumps(value)
    return [fields | {name: text} for name in fields]


def _as_table(row, has_header):
    text = io.StringIO()
    csv.writer(text).writerows([*[row] * has_header, row.values()])
    return text.getvalue()


def _as_event(fields):
    def attributes(*names):
        return " ".join(f"{name}={quoteattr(str(fields[name]))}" for name in names)

    return f"<event {attributes('uid', 'type', 'time')}><point {attributes('lat', 'lon')}/></event>"


def records_with(value):
    """Pairs of a mapping and the bytes of a record or a file."""
    texts = [
        (mapping, json.dumps(variant))
        for mapping, message in MESSAGES
        for variant in with_each_part_replaced(message, value)
    ]
    for mapping, row in _TABLES:
        rows = _with_each_text_replaced(row, value)
        texts += [(mapping, _as_table(own, mapping is None)) for own in rows]
    texts += [(None, _as_event(own)) for own in _with_each_text_replaced(_EVENT, value)]
    for cells in _with_each_text_replaced(_MINIMAL, value):
        frame = {"sensorId": "c", "objects": ["|".join(cells.values())]}
        texts.append((DEEPSTREAM, json.dumps(frame)))
    return [(mapping, text.encode(errors="surrogatepass")) for mapping, text in texts]
