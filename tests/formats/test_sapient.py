import json
import sys
from itertools import permutations

import pytest
from google.protobuf.json_format import ParseDict
from pytest import approx
from sapient_msg.bsi_flex_335_v2_0.sapient_message_pb2 import SapientMessage

from forceagg import InputError
from forceagg.formats.addressing import Addresser
from forceagg.formats.files.feeds import read_feeds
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


def members_after(messages, **inputs):
    player = Player(CATALOGUE, {"report_format": "sapient", **inputs})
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


def about_node(second=0, **body):
    return {"nodeId": "n", "timestamp": f"2023-01-01T00:00:{second:02}Z", **body}


def registration(*zones):
    modes = [{"detectionDefinition": [{"locationType": {"zone": zone}}]} for zone in zones]
    return about_node(registration={"modeDefinition": modes})


def on_grid(northing, **zone):
    return {"x": 334_369, "y": northing, "coordinateSystem": 5, **zone}


def placed_in_any_order(feed):
    places = []
    for seed, order in enumerate(permutations(feed)):
        network = Network(seed)
        network.restart_all(CATALOGUE, {"report_format": "sapient"})
        places.append(network.play([assignment("o", "a"), *order], 0.4)["platoon/a"]["position"])
    assert all(place == places[0] for place in places)
    return places[0]


@pytest.mark.parametrize("in_registration", [False, True])
@pytest.mark.parametrize(
    ("northing", "zone", "letters", "lat", "warns"),
    [
        (6_250_948, "56S", "auto", -33.87, False),
        (6_250_948, "56H", "auto", -33.87, False),
        (6_250_948, "56N", "auto", 56.37, False),
        (4_000_000, "56S", "auto", 36.13, True),
        (4_000_000, "56S", "band", 36.13, False),
        (4_000_000, "56S", "hemisphere", -54.12, False),
    ],
)
def test_both_hemispheres(in_registration, northing, zone, letters, lat, warns):
    feed = [detection([], location=on_grid(northing, utmZone=zone))]
    if in_registration:
        feed = [registration(zone), detection([], location=on_grid(northing))]
    (member,), warnings = members_after(feed, sapient_utm_letters=letters)
    assert member["position"]["lat"] == approx(lat, abs=0.02)
    assert ["--sapient-utm-letters" in own for own in warnings] == [True] * warns


def test_a_node_in_its_registered_zone_gives_bearings_in_any_order():
    north = {"azimuth": 0, "range": 111.195, "coordinateSystem": 3, "datum": 1}
    status = about_node(statusReport={"nodeLocation": on_grid(6_250_948)})
    feed = [registration("56S"), status, detection([], second=1, rangeBearing=north)]
    assert placed_in_any_order(feed) == approx({"lat": -32.87, "lon": 151.21}, abs=0.01)
    ParseDict(feed[0], SapientMessage())  # Raises if a field is not the standard's.


def test_a_zone_that_is_not_certain_is_not_guessed():
    feed = [registration("55H", "56H"), detection([], location=on_grid(6_250_948))]
    (member,), warnings = members_after(feed)
    assert member.get("position") is None
    assert "several UTM zones" in str(warnings)
    assert "waits for a registration" in str(warnings)


def test_a_bearing_from_the_platform_turns_with_its_course_or_else_its_view():
    def status(second, lon, **more):
        where = {"x": lon, "y": 0, "coordinateSystem": 1}
        return about_node(second, statusReport={"nodeLocation": where, **more})

    right = {"azimuth": 90, "range": 111.195, "coordinateSystem": 3, "datum": 4}
    seen = detection([], second=3, rangeBearing=right)
    eastwards = [status(0, 9), status(2, 10), seen]
    assert placed_in_any_order(eastwards) == approx({"lat": -1, "lon": 10}, abs=1e-4)
    west = {"rangeBearing": {"azimuth": 270, "coordinateSystem": 1, "datum": 1}}
    fixed = [status(0, 10, fieldOfView=west), seen]
    assert placed_in_any_order(fixed) == approx({"lat": 1, "lon": 10}, abs=1e-4)
    assert "heading is taken to be" in members_after(fixed)[1][0]
    ParseDict(fixed[0], SapientMessage())
    (member,), (warning,) = members_after([status(0, 10), seen])
    assert (member.get("position"), "waits for its node to move" in warning) == (None, True)
