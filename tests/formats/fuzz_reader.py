"""Coverage-guided fuzzing of the message reader: `make fuzz`."""

import json
import sys
import time
from contextlib import suppress
from tempfile import NamedTemporaryFile

SAPIENT = {"format": "sapient"}
DEEPSTREAM = {"format": "deepstream", "time_format": "excel", "foreign_labels": "skip"}
NESTED = {
    "each": "a.b",
    "columns": ["id", "time", "score", "label"],
    "confidence_scale": 100,
    "time_zone": "Europe/Stockholm",
    "fields": {"object_id": "{c.0}/{id}", "label": "v.t", "position": "p"},
}


def take(data, as_file=False, mappings=(None, SAPIENT, DEEPSTREAM | {"source": "s"}, NESTED)):
    """Anything but an `InputError`, or an output that breaks its own contract, is a finding."""
    from forceagg import Classification, InputError
    from forceagg.formats.addressing import Addresser
    from forceagg.formats.envelopes import unwrap
    from forceagg.formats.feeds import read_feeds
    from forceagg.formats.inputs import spec_from_text
    from forceagg.formats.suggestions import suggest
    from forceagg.formats.validation import Validator
    from tests.support.feeds import EXAMPLE, Player, assignment, report

    with suppress(InputError):
        spec_from_text(data)
    suggest([one for one in unwrap(data, []) if isinstance(one, dict)], EXAMPLE)
    contents = [data]
    if as_file:
        with suppress(InputError), NamedTemporaryFile() as file:
            file.write(data)
            file.flush()
            contents += [entry.content for entry in read_feeds([file.name], len)]
    for spec in (one and spec_from_text(json.dumps(one)) for one in mappings):
        player, now = Player(), time.time_ns() // 1000
        player.play(assignment("o", "a"), report("p"))
        validator = Validator(player.replay.inputs.settings, spec or player.replay.inputs.default)
        for content in contents:
            list(Addresser(spec).address(content))
            list(validator.errors(content, now))
        player.replay.ingest(contents, now, spec)
        for _, value, _ in player.replay.settle():
            assert value is None or Classification.model_validate_json(value)
        assert all(isinstance(warning, str) for warning in player.replay.warnings())


def seeds():
    from tests.support.feeds import assignment, encoded, membership, report, retraction
    from tests.support.refusals import REFUSED, proposing

    classes = [
        {"type": "armour", "confidence": 0.9, "subClass": [{"type": "MBT", "confidence": 1}]}
    ]
    utm = {"x": 500000, "y": 5000000, "coordinateSystem": 5, "utmZone": "30U"}
    bearing = {"azimuth": 1, "range": 2, "elevation": 3, "coordinateSystem": 2, "datum": 1}
    line = {"type": "LineString", "coordinates": [[1, 2], [3, 4]]}
    feature = {"type": "Feature", "properties": report("o"), "geometry": line}
    messages = [
        report("o", time="2024-01-01T00:00:00.5+01:00", source="radar", reliability=0.5, revision=1)
        | {"propositions": [{"types": ["MBT"], "mass": 0.8, "count": 2}]},
        proposing(mass="0.5", count=[1, 3], types=["armour", "TRUCK"]),
        proposing(mass=1, count={"min": 1, "max": 5}),
        retraction("o", time=1700000000),
        assignment("p", "c", level="company", object_level="object"),
        membership("a", ["p", 1]),
        {"nodeId": "n", "detectionReport": {"objectId": "o", "classification": classes}},
        {"object_id": "o", "cluster_id": "a", "label": "MBT", "score": 0.5, "lat": 1, "lon": 2},
        {"object_id": "o", "scores": {"MBT": 0.5}, "position": {"lat": 1, "lon": 2}, "x": [1]},
        {"objectId": "o", "MBT": 0.5, "retracted": False, "level": "platoon", "cluster_id": -1},
        {"schema": {}, "payload": {"specversion": "1", "data": [report("o")]}},
        {"nodeId": "n", "detectionReport": {"objectId": "o", "state": "x", "location": utm}},
        {"nodeId": "n", "detectionReport": {"objectId": "o", "rangeBearing": bearing}},
        {"nodeId": "n", "timestamp": 5, "statusReport": {"nodeLocation": {"x": 1, "y": 2}}},
        b"T\nObject ID;cluster_id;report_id;label;score;count\no;a;r;MBT|IFV;0,5;2\no;a;r;0;1%;",
        b',object_id,cluster_id,MBT,lat,lon,members\n0,o,a,0.5,1,2,\n1,,a,,,,"[1, 2]"',
        b"\0\0\0\0\1" + encoded(report("o")) + b"\n" + encoded(report("p")),
        b"\n\x02\x08\x01\x12\x01n:\x0c\x12\x01oZ\x07\n\x05Human",
        b'<a><event uid="o" type="a-h-G" time="5"><point lat="1" lon="2"/></event><!-- x --></a>',
        b'<event uid="o" type="t-x-d-d"><detail><link uid="o"/>&amp;</detail></event>',
        {"sensorId": "c", "@timestamp": 46082.5, "objects": ["1|1|2|3|4|Vehicle|#|MBT|||||x|0.9"]},
        {"sensor": {"id": 1}, "object": {"id": "1", "MBT": {}, "location": {"lat": 1, "lon": 2}}},
        {"op": "u", "before": report("o"), "after": {"object_id": "o", "label": {"string": "MBT"}}},
        {"type": "FeatureCollection", "features": [feature], "crs": {"properties": {"name": 4326}}},
        {"a": {"b": [{"id": 1, "v": {"t": "MBT"}, "p": "33VVE411731"}]}, "c": [1], "score": "9%"},
        report("o", time="13.03.2026 10:00 PM +01", lat="58°24'01\"N", lon="W 14 2,5"),
        report("o", DTG="011000ZMAR26", WKT="SRID=4326;POLYGON ((1 2, 3 4, 5 2, 1 2))"),
        report("o", date="1 Mar 2026", time="10:00", position="582401N 0140001E", gps_at=1),
        b"1;2026-03-01 10:00;90;MBT",
        NESTED,
        *(message for message, _ in REFUSED),
    ]
    return [data for data in map(encoded, messages) if len(data) < 1000]


if __name__ == "__main__":
    from pathlib import Path

    import atheris

    import forceagg.engine.scoring  # noqa: F401

    # Numba cannot compile instrumented kernels, so only the rest is imported anew.
    for name in [own for own in sys.modules if own.startswith("forceagg") and "engine" not in own]:
        del sys.modules[name]
    with atheris.instrument_imports(include=["forceagg"]):
        corpus = seeds()
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for number, data in enumerate(corpus):
        (folder / f"seed-{number}").write_bytes(data)
    atheris.Setup(sys.argv, lambda data: take(data, as_file=True))
    atheris.Fuzz()
