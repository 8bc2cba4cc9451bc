import json
import sys
from itertools import permutations

import pytest
from google.protobuf.json_format import ParseDict
from pytest import approx
from sapient_msg.bsi_flex_335_v2_0.sapient_message_pb2 import SapientMessage

from forceagg import InputError
from forceagg.formats.addressing import Addresser
from forceagg.formats.feeds import read_feeds
from tests.support.clusters import catalogue_of
from tests.support.feeds import Player, assignment
from tests.support.network import Network
from tests.support.processes import forceagg

CATALOGUE = catalogue_of(["Land Vehicle", "Tank", "Human"], {"x": {"Tank": 2}})


def detection(classes, node="n", second=0, **fields):
    report = {"objectId": "o", "reportId": f"r{second}", "classification": classes, **fields}
    return {
        "timestamp": f"2023-01-01T00:00:{second:02}Z",
        "nodeId": node,
        "detectionReport": report,
    }


def believed(*messages, **inputs):
    player = Player(CATALOGUE, {"report_format": "sapient", **inputs})
    (member,) = player.play(assignment("o", "a"), *messages)["platoon/a"]["members"]
    return {own["types"][0]: own["mass"] for own in member["evidence"]}


def kind(name, confidence=None, *children):
    return {"type": name, "confidence": confidence, "subClass": list(children)}


@pytest.mark.parametrize(
    ("classes", "expected"),
    [
        ([kind("human", 0.3), kind("Unknown", 0.7)], {"Human": 0.3}),
        ([kind("Human", 0.9), kind("Tank", 0.6)], {"Human": 0.6, "Tank": 0.4}),
        ([kind("Human", 0.2), kind("Tank")], {"Human": 0.2, "Tank": 0.8}),
        ([kind("Land Vehicle", 0.8, kind("Tank", 0.5))], {"Land Vehicle": 0.4, "Tank": 0.4}),
        ([kind("Human", 0.8, kind("Adult", 0.5))], {"Human": 0.8}),
        (
            [kind("Land Vehicle", 1, kind("Tracked", 0.5, kind("Tank", 0.5)))],
            {"Land Vehicle": 0.75, "Tank": 0.25},
        ),
        ([], {}),
    ],
)
def test_classes_become_propositions(classes, expected):
    assert believed(detection(classes)) == approx(expected)


def test_sub_class_confidences_can_be_absolute():
    message = detection([kind("Land Vehicle", 0.8, kind("Tank", 0.5))])
    assert believed(message, sapient_subclasses="absolute") == approx(
        {"Land Vehicle": 0.3, "Tank": 0.5}
    )


def test_snake_case_and_the_detections_own_confidence():
    report = {"object_id": "o", "detection_confidence": 0.5, "classification": [kind("Tank", 0.8)]}
    assert believed({"node_id": "n", "detection_report": report}) == {"Tank": 0.4}


def test_a_node_revises_its_opinion_and_another_node_adds_to_it():
    later, earlier = detection([kind("Tank", 0.5)], second=2), detection([kind("Tank", 0.9)])
    assert believed(later, earlier) == {"Tank": 0.5}
    assert believed(later, detection([kind("Tank", 0.5)], "other")) == {"Tank": 0.75}


def test_other_kinds_are_skipped_and_an_unknown_class_is_counted_as_ignorance():
    player = Player(CATALOGUE, {"report_format": "sapient"})
    player.play({"nodeId": "n", "statusReport": {}}, {"node_id": "n", "registration": {}})
    assert player.replay.skipped == 2
    player.play(assignment("o", "a"), detection([kind("Tnak", 0.5), kind("Human", 0.25)]))
    assert player.final["platoon/a"]["members"][0]["ignorance"] == 0.75
    assert player.replay.warnings() == [
        "the class 'Tnak' is not in the catalogue, and counts as ignorance"
    ]


def test_the_published_samples(shared, tmp_path):
    samples = sorted((shared / "sapient").glob("*.json"))
    valid = [json.loads(own.read_bytes()) for own in samples if not own.name[0].isdigit()]
    reports = [own.get("detectionReport") or own["detection_report"] for own in valid]
    classes = {own["type"] for report in reports for own in report["classification"]} - {"Unknown"}
    catalogue = tmp_path / "catalogue.toml"
    level = f'[[levels]]\nname = "group"\ntemplates.x = {{ "{min(classes)}" = 1 }}'
    catalogue.write_text(f"types = {sorted(classes)}\n{level}")
    members = sorted({own.get("objectId") or own["object_id"] for own in reports})
    membership = json.dumps({"cluster_id": "a", "members": members})
    flags = ["--catalogue", catalogue, "--report-format", "sapient", "--final"]
    done = forceagg("replay", *flags, *samples, "-", input=membership)
    assert (len(valid), done.returncode) == (4, 1)
    assert [line.split(": ", 1)[1] for line in done.stderr.splitlines()[:2]] == [
        "detection_report.object_id: is required",
        "detection_report.classification[0].type: is required",
    ]
    found = json.loads(done.stdout)["members"]
    assert [own["object_id"] for own in found if own["evidence"]] == members


def members_after(messages):
    player = Player(CATALOGUE, {"report_format": "sapient"})
    final = player.play(assignment("o", "a", time=1_600_000_000), *messages)
    return final.get("platoon/a", {"members": []})["members"], player.replay.warnings()


def test_a_class_outlasts_detections_without_one_until_the_object_is_lost_in_any_order():
    here = {"x": 11.5, "y": 58.25, "coordinateSystem": "LOCATION_COORDINATE_SYSTEM_LAT_LNG_DEG_M"}
    seen = [
        detection([], second=0),
        detection([kind("Tank", 0.9)], second=1),
        detection([], second=2, location=here),
    ]
    lost, found = (
        detection([], second=3, state="OBJECT_LOST"),
        detection([kind("Tank", 0.9)], second=4),
    )
    for order in permutations(seen):
        ((member,), _) = members_after(order)
        assert (member["evidence"][0]["mass"], member["position"]) == (
            0.9,
            {"lat": 58.25, "lon": 11.5},
        )
    assert all(members_after(order)[0] == [] for order in permutations([*seen, lost]))
    assert len(members_after([found, lost])[0]) == 1


def test_a_known_sub_class_of_a_foreign_class_counts_and_scaling_is_warned_of():
    message = detection([kind("Vehicle", 0.9, kind("Tank", 1)), kind("Human", 0.6)])
    assert believed(message) == approx({"Tank": 0.6, "Human": 0.4})
    assert members_after([message])[1] == [
        "confidences of classes sum to more than their whole, and are scaled down"
    ]


@pytest.mark.parametrize("wrapper", ["sapientMessage", "message"])
def test_a_wrapped_message_is_read_and_keyed_by_its_object(wrapper):
    wrapped = {"connection": 5, wrapper: detection([kind("Tank", 0.8)])}
    assert believed(wrapped) == {"Tank": 0.8}
    assert [message[:2] for message in Addresser().address(json.dumps(wrapped).encode())] == [
        (False, b"o")
    ]


def test_protobuf_alone_and_in_a_stream(tmp_path, monkeypatch):
    binary = ParseDict(
        detection([{"type": "Tank", "confidence": 0.8}], second=1), SapientMessage()
    ).SerializeToString()
    framed = len(binary).to_bytes(4, "little") + binary
    assert (
        believed(binary) == believed(framed) == believed(b"\0\0\0\0\1\0" + binary) == {"Tank": 0.8}
    )
    (tmp_path / "feed").write_bytes(framed * 3 + framed[:-1])
    *whole, cut = (entry.content for entry in read_feeds([str(tmp_path / "feed")], print))
    assert (whole, "past the limit or the end" in str(cut)) == ([binary] * 3, True)
    monkeypatch.setitem(sys.modules, "sapient_msg.bsi_flex_335_v2_0.sapient_message_pb2", None)
    with pytest.raises(InputError, match=r"pip install '.\[sapient\]'"):
        believed(binary)


@pytest.mark.parametrize(
    ("location", "lat", "lon"),
    [
        ({"x": 0.2, "y": 1.0, "coordinateSystem": 2}, 57.29578, 11.45916),
        (
            {
                "x": 500_000,
                "y": 0,
                "coordinateSystem": "LOCATION_COORDINATE_SYSTEM_UTM_M",
                "utmZone": "31N",
            },
            0,
            3,
        ),
    ],
)
def test_locations_in_radians_and_utm(location, lat, lon):
    (member,), warnings = members_after([detection([], location=location)])
    assert (member["position"], warnings) == (approx({"lat": lat, "lon": lon}, abs=1e-5), [])


def test_a_bearing_is_from_where_its_node_then_was_in_any_order_and_through_restarts():
    def status(second, lon):
        where = {"x": lon, "y": 0, "coordinateSystem": 1}
        return {
            "nodeId": "n",
            "timestamp": f"2023-01-01T00:00:0{second}Z",
            "statusReport": {"nodeLocation": where},
        }

    east = {
        "azimuth": 90,
        "range": 111.195,
        "coordinateSystem": 3,
        "datum": "RANGE_BEARING_DATUM_TRUE",
    }
    feed = [
        status(0, 10),
        status(2, 179.5),
        detection([], second=3, rangeBearing=east),
        status(4, 30),
    ]
    for seed, order in enumerate(permutations(feed)):
        network = Network(seed)
        network.restart_all(CATALOGUE, {"report_format": "sapient"})
        final = network.play([assignment("o", "a"), *order], restarts=0.3)
        assert final["platoon/a"]["position"] == approx({"lat": 0, "lon": -179.5}, abs=1e-4)
    assert "waits for a status report" in members_after([feed[2]])[1][0]
