"""Coverage-guided fuzzing of the message reader: `make fuzz`."""

import sys
import time
from contextlib import suppress
from tempfile import NamedTemporaryFile


def take(data, as_file=False):
    """Anything but an `InputError`, or an output that breaks its own contract, is a finding."""
    from forceagg import Classification, InputError
    from forceagg.formats.addressing import Addresser
    from forceagg.formats.feeds import read_feeds
    from tests.support.feeds import Player, assignment, report

    contents = [data]
    if as_file:
        with suppress(InputError), NamedTemporaryFile() as file:
            file.write(data)
            file.flush()
            contents += [entry.content for entry in read_feeds([file.name], len)]
    for content in contents:
        list(Addresser().address(content))
    for report_format in ("native", "sapient"):
        player = Player(inputs={"report_format": report_format})
        player.play(assignment("o", "a"), *[report("p")] * (report_format == "native"))
        player.replay.ingest(contents, time.time_ns() // 1000)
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
